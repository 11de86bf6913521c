"""The HTTP port's validated flags, with the contents of their files. It opens no socket."""

import re
import ssl
from argparse import Namespace
from dataclasses import dataclass

from nmmcp.address import TcpAddress, parse_host_port
from nmmcp.errors import NmmcpError, format_value
from nmmcpd.northbound.certificates import create_server_context
from nmmcpd.northbound.web.tokens import Tokens, read_tokens


@dataclass
class HttpSettings:
    address: TcpAddress
    names: list[str]
    read_only: bool
    tokens: Tokens | None
    tls: ssl.SSLContext | None

    def renew(self, newer: HttpSettings) -> None:
        """Copy the reloadable settings from `newer`."""
        self.tokens = newer.tokens
        if self.tls and newer.tls:
            self.tls = newer.tls


def read_http_settings(flags: Namespace) -> HttpSettings | None:
    if flags.http is None:
        for key in ("host", "tokens", "tls_cert", "tls_key"):
            if getattr(flags, f"http_{key}"):
                raise NmmcpError(f"--http-{key.replace('_', '-')} needs --http")
        return None
    try:
        address = parse_host_port(flags.http)
    except NmmcpError as error:
        raise error.at("--http") from None
    names = flags.http_host or []
    for name in names:
        if not re.fullmatch(r"[A-Za-z0-9_.-]+", name):
            raise NmmcpError(
                f"--http-host: give a host name with no port, not {format_value(name)}"
            )
    files = flags.http_tls_cert, flags.http_tls_key
    if files.count(None) == 1:
        raise NmmcpError("HTTPS needs both --http-tls-cert and --http-tls-key")
    tls = None if None in files else create_server_context(*files)
    tokens = None if flags.http_tokens is None else read_tokens(flags.http_tokens, flags.encoding)
    return HttpSettings(address, [address.host, *names], flags.read_only, tokens, tls)
