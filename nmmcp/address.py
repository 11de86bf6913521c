"""A daemon's address: `unix:PATH` or `tcp:HOST:PORT`."""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

from nmmcp.errors import NmmcpError, format_value


class UnixAddress(NamedTuple):
    path: str

    def __str__(self) -> str:
        return f"unix:{self.path}"


class TcpAddress(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return (
            f"tcp:[{self.host}]:{self.port}" if ":" in self.host else f"tcp:{self.host}:{self.port}"
        )


Address = UnixAddress | TcpAddress


def parse_address(text: str | None) -> Address:
    """Parse `text`. If it is None, use $NMMCP_ADDRESS, or else this user's default socket."""
    if text is None:
        text = os.environ.get("NMMCP_ADDRESS") or _get_default_address()
    scheme, _, rest = text.partition(":")
    if scheme == "unix" and rest:
        return UnixAddress(rest)
    if scheme == "tcp" and (address := _match_host_port(rest)):
        return address
    raise NmmcpError(
        f"cannot read the address {format_value(text)}; give unix:PATH or tcp:HOST:PORT"
    )


def parse_addresses(addresses: str | Sequence[str] | None) -> list[Address]:
    """Parse the addresses of a cluster's members: a list, or one comma-separated string."""
    if addresses is None:
        addresses = os.environ.get("NMMCP_ADDRESS") or _get_default_address()
    if not addresses and not isinstance(addresses, str):
        raise NmmcpError("the list of addresses is empty")
    texts = re.split(r",\s*(?=unix:|tcp:)", addresses) if isinstance(addresses, str) else addresses
    return [*map(parse_address, texts)]


def parse_host_port(text: str) -> TcpAddress:
    if address := _match_host_port(text.removeprefix("tcp:")):
        return address
    raise NmmcpError(f"cannot read the address {format_value(text)}; give HOST:PORT")


def _match_host_port(text: str) -> TcpAddress | None:
    host, _, port = text.rpartition(":")
    if host and port.isdecimal() and len(port) < 6 and int(port) < 65536:
        return TcpAddress(host.strip("[]"), int(port))
    return None


def _get_default_address() -> str:
    # The user owns both directories, so no other user can create a socket there.
    runtime_directory = os.environ.get("XDG_RUNTIME_DIR")
    return (
        f"unix:{runtime_directory}/nmmcp.sock"
        if runtime_directory
        else f"unix:{os.path.expanduser('~/.nmmcp.sock')}"
    )
