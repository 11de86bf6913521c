"""The daemon's settings. A flag overrides the same key in the config file."""

import argparse
import os
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NoReturn

from nmmcp.engine import KERNELS
from nmmcp.errors import NmmcpError
from nmmcp.formats.source import validate_encoding
from nmmcp.policies.reoptimizer import Pacing
from nmmcp.routing.snapshot import Settings
from nmmcp.ted.journal.entries import Retention
from nmmcp.traffic.store import DEFAULT_MAX_AGE_SECONDS
from nmmcpd import cluster
from nmmcpd.config.file import read_config
from nmmcpd.config.plan_flags import add_plan_flags
from nmmcpd.congestion.settings import add_congestion_flags
from nmmcpd.core.report_guard import DEFAULT_TIMEOUT_SECONDS
from nmmcpd.core.service import Starter
from nmmcpd.northbound import web
from nmmcpd.northbound.server import Limits
from nmmcpd.southbound import bgpls, feeds, pcep, prometheus

_MAX_MESSAGE_MB = 1000
# The optional adapters, in the order that they start. Each has `add_flags(parser)`, and
# `configure(flags)`, which validates the flags without opening anything and returns its Starter, or
# None if the adapter is not enabled.
_ADAPTERS = (feeds, bgpls, pcep, prometheus)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise NmmcpError(message)


def read_flags(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser()
    command_line = parser.parse_args(argv)
    config = command_line.config
    try:
        file_values = {} if config is None else read_config(parser, config, command_line.encoding)
    except NmmcpError as error:
        raise error.at(config) from None
    # Lists stay out of the defaults, because a flag would append to them and not replace them.
    parser.set_defaults(
        **{key: value for key, value in file_values.items() if type(value) is not list}
    )
    flags = parser.parse_args(argv)
    vars(flags).update(
        {key: value for key, value in file_values.items() if getattr(flags, key) is None}
    )
    if flags.max_message_mb > _MAX_MESSAGE_MB:
        raise NmmcpError(f"--max-message-mb can be at most {_MAX_MESSAGE_MB}")
    has_file = flags.topology or flags.feed_file or flags.feed_command
    if not has_file and (flags.columns or (flags.map and not flags.demands)):
        raise NmmcpError("--map and --columns say how to read a file; give --topology or a feed")
    if flags.state and os.path.exists(flags.state) and not os.path.isdir(flags.state):
        raise NmmcpError(f"--state: {flags.state} is not a directory")
    return flags


def configure_adapters(flags: argparse.Namespace) -> list[Starter]:
    has_feed = flags.frr or flags.feed_command or flags.feed_file
    if has_feed and (flags.bgp_ls or flags.bgp_ls_connect):
        raise NmmcpError(
            "give --bgp-ls or a feed, not both: each would replace the other's network"
        )
    cluster.configure(flags)
    return [start for adapter in _ADAPTERS if (start := adapter.configure(flags))]


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="nmmcpd",
        description="Serve paths that meet several bounds at once, over MessagePack-RPC.",
        epilog="examples:\n"
        "  nmmcpd --topology backbone.json\n"
        "  nmmcpd --topology Geant2012.gml --listen unix:nmmcp.sock --listen tcp:127.0.0.1:7400",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add_argument = parser.add_argument
    add_argument(
        "--config", metavar="FILE", help="a TOML file whose keys are these flags; flags win over it"
    )
    add_argument(
        "--check", action="store_true", help="check the settings and the files they name, and exit"
    )
    add_argument(
        "--topology", metavar="FILE", help="the network; without one, it is empty until `load`"
    )
    add_argument("--policies", metavar="FILE", help="a TOML file of policies to keep in force")
    add_argument(
        "--state", metavar="DIR", help="keep the state here, so that it survives a restart"
    )
    add_argument(
        "--journal-days",
        metavar="DAYS",
        type=partial(_parse_number_below, 1e6, "a number of days from 0 up"),
        default=Retention().days,
        help="how long the journal keeps a change (default: %(default)s)",
    )
    add_argument(
        "--journal-mb",
        metavar="MB",
        type=_parse_count,
        default=int(Retention().megabytes),
        help="the size at which it drops the oldest changes sooner (default: %(default)s)",
    )
    add_argument(
        "--audit-log", metavar="FILE", help="append who changed what here, in place of the log"
    )
    add_argument(
        "--suspect-timeout",
        metavar="SECONDS",
        type=_parse_seconds,
        default=DEFAULT_TIMEOUT_SECONDS,
        help="apply a suspect topology report after this long (default: %(default)s)",
    )
    add_argument(
        "--duplex", action="store_true", help="each row of a table of links is a link both ways"
    )
    add_argument(
        "--map",
        metavar="COLUMN=FIELD[:UNIT]",
        action="append",
        help="what a column of a file means, such as bw=capacity:Mbit/s; may be repeated",
    )
    add_argument(
        "--columns", metavar="NAMES", help="those of a table with no header, such as src,dst,igp"
    )
    add_argument(
        "--encoding",
        metavar="NAME",
        type=validate_encoding,
        help="that of the text files and feeds, such as windows-1252 (default: UTF-8)",
    )
    add_argument(
        "--tree-memory-mb",
        metavar="MB",
        type=float,
        default=Settings.tree_memory_mb,
        help="memory for precomputed trees (default: %(default)s)",
    )
    add_argument(
        "--search-memory-mb",
        metavar="MB",
        type=float,
        default=Settings.search_memory_mb,
        help="memory for one search (default: %(default)s)",
    )
    add_argument("--kernel", choices=KERNELS, help="the search engine (default: compiled)")
    _add_client_flags(parser.add_argument_group("clients"))
    _add_reoptimization_flags(parser.add_argument_group("re-optimisation"))
    add_argument = parser.add_argument_group("planning").add_argument
    add_argument(
        "--demands", metavar="FILE", help="the traffic to plan for; it is planned on every change"
    )
    add_argument(
        "--plan-every",
        metavar="SECONDS",
        type=_parse_seconds,
        help="also plan this long after each plan",
    )
    add_plan_flags(add_argument, _parse_seconds)
    parser.add_argument_group("measured traffic").add_argument(
        "--traffic-max-age",
        metavar="SECONDS",
        type=_parse_seconds,
        default=DEFAULT_MAX_AGE_SECONDS,
        help="the age at which a sample is stale (default: %(default)g)",
    )
    add_congestion_flags(parser, _parse_count, _parse_seconds)
    for adapter in (cluster, *_ADAPTERS):
        adapter.add_flags(parser)
    web.add_flags(parser)
    return parser


def _add_client_flags(group: argparse._ArgumentGroup) -> None:
    add_argument = group.add_argument
    add_argument(
        "--listen",
        metavar="ADDRESS",
        action="append",
        help="unix:PATH or tcp:HOST:PORT; may be repeated (default: the socket that nmmcp uses)",
    )
    add_argument(
        "--listen-read-only", metavar="ADDRESS", action="append", help="the same, with no changes"
    )
    add_argument("--read-only", action="store_true", help="no client may change anything")
    add_argument("--tls-cert", metavar="FILE", help="the certificate of the TCP listeners")
    add_argument("--tls-key", metavar="FILE", help="its private key")
    add_argument(
        "--tls-client-ca", metavar="FILE", help="the authority that signs clients' certificates"
    )
    add_argument(
        "--allow-insecure-tcp", action="store_true", help="allow TCP beyond loopback without TLS"
    )
    for flag, default, description in (
        ("--max-connections", Limits.connections, "clients at once"),
        ("--max-message-mb", Limits.message_bytes >> 20, "the size of one message"),
        ("--max-in-flight", Limits.in_flight, "slow calls waiting on one connection"),
    ):
        add_argument(
            flag,
            metavar="N",
            type=_parse_count,
            default=default,
            help=f"{description} (default: {default})",
        )
    add_argument(
        "--stop-timeout",
        metavar="SECONDS",
        type=_parse_seconds,
        default=5.0,
        help="how long SIGTERM waits for calls and slow clients (default: %(default)s)",
    )


def _add_reoptimization_flags(group: argparse._ArgumentGroup) -> None:
    add_argument = group.add_argument
    defaults = Pacing()
    add_argument(
        "--reoptimize-after",
        metavar="SECONDS",
        type=partial(_parse_number_below, 1e9, "a number of seconds from 0 up"),
        default=defaults.after,
        help="how long a better path must last before traffic moves to it (default: %(default)s)",
    )
    add_argument(
        "--reoptimize-margin",
        metavar="PERCENT",
        type=partial(_parse_number_below, 100, "a percentage from 0 to below 100"),
        default=defaults.margin * 100,
        help="how much better it must be (default: %(default)s)",
    )
    add_argument(
        "--reoptimize-rate",
        metavar="N",
        type=_parse_count,
        default=int(defaults.rate),
        help="the most such moves in a second (default: %(default)s)",
    )


def _parse_number_below(limit: float, description: str, text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) < limit:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not {description}")


def _parse_count(text: str) -> int:
    if text.isascii() and text.isdecimal() and 0 < len(text.lstrip("0")) < 8:
        return int(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to 9999999")


def _parse_seconds(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < 1e9:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds above 0")
