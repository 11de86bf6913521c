"""Where a command gets its network: from a daemon, or from a file read in this process."""

import os
from argparse import Namespace
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any
lazy import logging
lazy import ssl

from nmmcp.address import UnixAddress, parse_addresses
from nmmcp.cli import host_names
from nmmcp.cli.parser import (
    combine_declarations,
    declare_argument,
    declare_exclusive_group,
    declare_group,
    declare_switch,
    decode_argument,
)
from nmmcp.cli.terminal import warn
from nmmcp.client.blocking import Client
from nmmcp.errors import NmmcpError
lazy from nmmcp.formats import load
lazy from nmmcp.router import Router

if TYPE_CHECKING:
    from ssl import SSLContext

    from nmmcp import Network

TIMEOUT = 10.0
WHOLE_STATE_TIMEOUT = 300.0
_HOST_NAMES_TIMEOUT = 2.0

_TLS_FILES = {
    "ca": "use TLS, and trust this authority",
    "cert": "this client's certificate",
    "key": "its private key, if that is in another file",
}
_TLS = declare_group(
    "TLS, for a tcp: address",
    *(
        declare_argument(
            f"--tls-{kind}", "FILE", f"{description} (default: $NMMCP_TLS_{kind.upper()})"
        )
        for kind, description in _TLS_FILES.items()
    ),
)
_CONNECT = declare_argument(
    "--connect",
    "ADDRESS",
    "the daemon, as unix:PATH or tcp:HOST:PORT"
    " (default: $NMMCP_ADDRESS, or else where nmmcpd listens by default)",
)
_TOPOLOGY = declare_argument("--topology", "FILE", "answer from this file, with no daemon")

ENCODING = declare_argument(
    "--encoding", "NAME", "that of the text files to read, such as windows-1252 (default: UTF-8)"
)
MAP = declare_argument(
    "--map",
    "COLUMN=FIELD[:UNIT]",
    "what a column or an attribute means, such as bw=capacity:Mbit/s; can be repeated",
    action="append",
    type=decode_argument,
)
DIALECT = combine_declarations(
    declare_switch("--duplex", "read each row of a table as a link both ways"),
    MAP,
    declare_argument(
        "--columns",
        "NAMES",
        "those of a table with no header, such as src,dst,igp",
        type=decode_argument,
    ),
    ENCODING,
)
DIALECT_OPTIONS = ("duplex", "map", "columns")
DAEMON = combine_declarations(_CONNECT, _TLS)
FILE = combine_declarations(
    declare_argument("topology", "FILE", "a topology file, gzipped or not"), DIALECT
)
DAEMON_OR_FILE = combine_declarations(declare_exclusive_group(_CONNECT, _TOPOLOGY), DIALECT, _TLS)


def call_router_or_daemon(arguments: Namespace, method: str, request: Mapping[str, Any]) -> Any:
    """Call `method` on a local Router if --topology is given, and otherwise on the daemon."""
    with open_router_or_daemon(arguments) as service:
        return service.call(method, **request)


def open_router_or_daemon(arguments: Namespace) -> AbstractContextManager[Router | Client]:
    if arguments.topology is not None:
        return nullcontext(_create_local_router(arguments))
    for option in filter(vars(arguments).get, DIALECT_OPTIONS):
        raise NmmcpError(f"--{option} says how to read a file; give it with --topology FILE")
    return connect(arguments)


def call(
    arguments: Namespace,
    method: str,
    options: Mapping[str, Any] | None = None,
    timeout: float = TIMEOUT,
) -> Any:
    with connect(arguments, timeout) as client:
        return client.call(method, **options or {})


def connect(arguments: Namespace, timeout: float = TIMEOUT) -> Client:
    if not getattr(arguments, "json", False):
        host_names.set_loader(partial(_fetch_host_names, arguments))
    return _open_client(arguments, timeout)


def _open_client(arguments: Namespace, timeout: float) -> Client:
    return Client(arguments.connect, timeout=timeout, tls=build_tls_context(arguments))


def _fetch_host_names(arguments: Namespace) -> Mapping[str, str]:
    """The command has its result by now, so a failure here only leaves the tables with ids."""
    try:
        with _open_client(arguments, _HOST_NAMES_TIMEOUT) as client:
            return client.status(detail=True)["names"]
    except NmmcpError:
        return {}


def read_dialect(arguments: Namespace) -> dict[str, Any]:
    return {option: getattr(arguments, option) for option in (*DIALECT_OPTIONS, "encoding")}


def read_network(arguments: Namespace) -> Network:
    network = load(arguments.topology, **read_dialect(arguments))
    for note in network.notes:
        warn(note)
    host_names.set_loader(network.collect_host_names)
    return network


def _create_local_router(arguments: Namespace) -> Router:
    class WarningHandler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            warn(record.getMessage())

    logging.getLogger("nmmcp").handlers = [WarningHandler(logging.WARNING)]
    network = read_network(arguments)
    return Router(network, precompute=False)


def build_tls_context(arguments: Namespace) -> SSLContext | None:
    flags = {name: getattr(arguments, f"tls_{name}") for name in _TLS_FILES}
    if isinstance(address := parse_addresses(arguments.connect)[0], UnixAddress):
        if any(flags.values()):
            raise NmmcpError(f"{address} has no TLS; give --connect tcp:HOST:PORT")
        return None
    ca, cert, key = (
        flags[name] or os.environ.get(f"NMMCP_TLS_{name.upper()}") for name in _TLS_FILES
    )
    if not (ca or cert or key):
        return None
    if not (ca and cert):
        raise NmmcpError("TLS needs both --tls-ca and --tls-cert, or their NMMCP_TLS_ variables")
    return _load_tls_context(ca, cert, key or None)


def _load_tls_context(ca: str, cert: str, key: str | None) -> SSLContext:
    try:
        file_names = ca
        context = ssl.create_default_context(cafile=ca)
        file_names = f"{cert} and {key}" if key else f"{cert}, with no --tls-key"
        context.load_cert_chain(cert, key, password="")  # Never prompt for one.
    except ssl.SSLError as error:
        cause = (error.reason or "not unencrypted PEM").replace("_", " ")
        raise NmmcpError(f"{file_names}: not usable for TLS ({cause})") from None
    except OSError as error:
        raise NmmcpError(f"{file_names}: {error.strerror}") from None
    return context
