"""The `--prometheus*` flags, and their validation."""

import re
from argparse import ArgumentParser, Namespace

from msgspec import Struct

from nmmcp.errors import NmmcpError, format_value
from nmmcpd.southbound.prometheus.client import Server
from nmmcpd.southbound.prometheus.mapping import read_mapping_file
from nmmcpd.southbound.prometheus.queries import EXPORTERS, build_address_query

_MIN_SECONDS = 0.01
# Prometheus looks back 5 minutes for a sample, so it cannot serve a longer scrape interval.
_MAX_SECONDS = 300
# A rate takes a window to show a change. More polls in that time cause needless further changes.
_POLLS_PER_WINDOW = 6
_MIN_DEFAULT_INTERVAL = 10
_LABEL = re.compile(r"[a-zA-Z_][a-zA-Z0-9_]*")
_SELECTOR = re.compile(r"[a-zA-Z_:][a-zA-Z0-9_:]*\s*(\{.*\})?|\{.*\}", re.DOTALL)


class PollSettings(Struct, frozen=True, kw_only=True):
    server: Server
    interval_seconds: float
    timeout_seconds: float
    window_seconds: int
    link_counter: str
    policy_counter: str | None
    address_query: str
    router_label: str
    interface_label: str
    address_label: str
    policy_label: str
    mapping_file: str | None
    encoding: str | None


def add_flags(parser: ArgumentParser) -> None:
    add_argument = parser.add_argument_group("traffic from Prometheus").add_argument
    add_argument("--prometheus", metavar="URL", help="poll this server for link and policy rates")
    add_argument(
        "--prometheus-exporter",
        choices=EXPORTERS,
        default="node",
        help="whose metric and label names to use (default: %(default)s)",
    )
    add_argument(
        "--prometheus-links",
        metavar="SELECTOR",
        help="the counters of bytes that interfaces send (default: the exporter's)",
    )
    add_argument(
        "--prometheus-policies",
        metavar="SELECTOR",
        help="the counters of bytes that head-ends send into policies",
    )
    for name, default, description in (
        ("router", "instance", "names the router (default: %(default)s)"),
        ("interface", None, "names the interface (default: the exporter's)"),
        ("policy", "policy", "names the policy (default: %(default)s)"),
    ):
        add_argument(
            f"--prometheus-{name}-label",
            metavar="LABEL",
            default=default,
            help=f"the label that {description}",
        )
    add_argument(
        "--prometheus-map", metavar="FILE", help="a CSV file of router, interface and link id"
    )
    for name, convert, seconds, description in (
        ("window", int, 60, "the period of a rate; at least the scrape interval"),
        ("timeout", float, 30, "the longest that a query may take"),
    ):
        add_argument(
            f"--prometheus-{name}",
            metavar="SECONDS",
            type=convert,
            default=seconds,
            help=f"{description} (default: %(default)s)",
        )
    add_argument(
        "--prometheus-every",
        metavar="SECONDS",
        type=float,
        help="the time between polls (default: a sixth of the window, and at least 10)",
    )
    add_argument("--prometheus-token-file", metavar="FILE", help="a bearer token to send")
    add_argument(
        "--prometheus-ca", metavar="FILE", help="the authority that signs the server's certificate"
    )


def read_settings(flags: Namespace) -> PollSettings | None:
    """Return None without `--prometheus`."""
    if flags.prometheus is None:
        for name in ("links", "policies", "map", "token_file", "ca"):
            if getattr(flags, f"prometheus_{name}") is not None:
                raise NmmcpError(f"--prometheus-{name.replace('_', '-')} needs --prometheus")
        return None
    for name, minimum in (("window", 1), ("every", _MIN_SECONDS), ("timeout", _MIN_SECONDS)):
        seconds = getattr(flags, f"prometheus_{name}")
        if seconds is not None and not minimum <= seconds <= _MAX_SECONDS:
            raise NmmcpError(f"--prometheus-{name} must be {minimum} to {_MAX_SECONDS} seconds")
    for name in ("links", "policies"):
        selector = getattr(flags, f"prometheus_{name}")
        if selector is not None and not _SELECTOR.fullmatch(selector):
            raise NmmcpError(
                f"--prometheus-{name} must select byte counters, as in "
                f'ifHCOutOctets{{job="core"}}, with no function; got {format_value(selector)}'
            )
    for name in ("router", "interface", "policy"):
        label = getattr(flags, f"prometheus_{name}_label")
        if label is not None and not _LABEL.fullmatch(label):
            raise NmmcpError(
                f"--prometheus-{name}-label: {format_value(label)} is not a label name"
            )
    if flags.prometheus_map is not None:
        read_mapping_file(flags.prometheus_map, flags.encoding)
    default_interval = max(flags.prometheus_window / _POLLS_PER_WINDOW, _MIN_DEFAULT_INTERVAL)
    exporter = EXPORTERS[flags.prometheus_exporter]
    link_counter = flags.prometheus_links or exporter.counter
    router_label = flags.prometheus_router_label
    interface_label = flags.prometheus_interface_label or exporter.interface_label
    return PollSettings(
        server=Server(
            flags.prometheus, flags.prometheus_token_file, flags.prometheus_ca, flags.encoding
        ),
        interval_seconds=flags.prometheus_every or default_interval,
        timeout_seconds=flags.prometheus_timeout,
        window_seconds=flags.prometheus_window,
        link_counter=link_counter,
        policy_counter=flags.prometheus_policies,
        address_query=build_address_query(exporter, link_counter, router_label, interface_label),
        router_label=router_label,
        interface_label=interface_label,
        address_label=exporter.address_label,
        policy_label=flags.prometheus_policy_label,
        mapping_file=flags.prometheus_map,
        encoding=flags.encoding,
    )
