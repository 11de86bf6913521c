"""A client for Prometheus's instant queries. No error or warning contains a credential."""

import asyncio
import os
import re
import ssl
from base64 import b64encode
from contextlib import suppress
from http import HTTPStatus
from ipaddress import ip_address
from math import nan
from urllib.parse import unquote_to_bytes, urlsplit

import msgspec
from msgspec import Struct
lazy import aiohttp  # It is slow to import.

from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.formats.source import prefix_errors_with_path, read_text

MAX_RESPONSE_BYTES = 128 << 20
_MAX_WARNING_COUNT = 10
_MAX_MESSAGE_LENGTH = 300
_TOKEN = re.compile(r"[!-~]{1,16384}")


class Series(Struct, gc=False):
    metric: dict[str, str]
    value: tuple[float, str] | None = None
    """The evaluation time and the value, such as "1.5", "NaN" or "+Inf". A histogram has none."""

    def parse_value(self) -> float:
        try:
            return float(self.value[1]) if self.value else nan
        except ValueError:
            return nan


class _Vector(Struct):
    result: list[Series] = []


class _Envelope(Struct):
    status: str
    data: _Vector | None = None
    error: str = ""
    warnings: list[str] = []


class QueryResult(Struct):
    series: list[Series]
    warnings: list[str]


_DECODER = msgspec.json.Decoder(_Envelope)


class Server:
    """A validated URL, with its credentials and TLS settings."""

    def __init__(
        self, url: str, token_file: str | None, ca_file: str | None, encoding: str | None = None
    ) -> None:
        try:
            parts = urlsplit(url)
            is_valid = parts.scheme in ("http", "https") and parts.port != 0
            host = (parts.hostname or "").encode("idna").decode()
        except ValueError:
            is_valid = False
        # An @ in the path is the end of a password that has an unescaped slash.
        if not is_valid or not host or parts.query or parts.fragment or "@" in parts.path:
            raise NmmcpError(
                "--prometheus must be http[s]://[USER:PASSWORD@]HOST[:PORT][/PATH], "
                "with special characters percent-encoded"
            )
        user_info, _, authority = parts.netloc.rpartition("@")
        self.url = f"{parts.scheme}://{authority}{parts.path.rstrip('/')}"
        """The URL without credentials."""
        if user_info and token_file:
            raise NmmcpError("give --prometheus-token-file or a password in --prometheus, not both")
        if (user_info or token_file) and parts.scheme == "http" and not _is_loopback(host):
            raise NmmcpError("--prometheus must use https to send credentials beyond loopback")
        if ca_file and parts.scheme == "http":
            raise NmmcpError("--prometheus-ca needs an https URL in --prometheus")
        self._user_info = user_info
        self._token_file = token_file
        self._encoding = encoding
        self.read_credentials()
        try:
            self.tls = ssl.create_default_context(cafile=ca_file) if ca_file else None
        except OSError as error:
            raise NmmcpError(f"--prometheus-ca: cannot load {ca_file}: {error.strerror}") from None

    def read_credentials(self) -> Credentials:
        """Read the token file on each call, since tokens are rotated."""
        if self._token_file:
            with prefix_errors_with_path(self._token_file):
                text = read_text(self._token_file, self._encoding)
                if not _TOKEN.fullmatch(token := text.strip()):
                    raise NmmcpError("the file must hold one bearer token of printable ASCII")
            return Credentials({"Authorization": f"Bearer {token}"}, (token,))
        if self._user_info:
            quoted_user, _, quoted_password = os.fsencode(self._user_info).partition(b":")
            user = unquote_to_bytes(quoted_user)
            password = unquote_to_bytes(quoted_password)
            encoded = b64encode(user + b":" + password).decode()
            secret = (password or user).decode(errors="replace")
            return Credentials({"Authorization": f"Basic {encoded}"}, (encoded, secret))
        return Credentials({}, ())


class Credentials(Struct, frozen=True):
    headers: dict[str, str]
    secrets: tuple[str, ...]

    def __repr__(self) -> str:
        return "<Credentials>"

    def sanitize_message(self, message: str) -> str:
        """Return a server's `message` as one short line. A proxy may have echoed a secret in it."""
        for secret in filter(None, self.secrets):
            message = message.replace(secret, "***")
        characters = message[:_MAX_MESSAGE_LENGTH]
        return "".join(character if character.isprintable() else " " for character in characters)


class QueryClient:
    """Create it on the event loop. It follows no redirect and uses no proxy."""

    def __init__(self, server: Server, timeout_seconds: float) -> None:
        self._server = server
        self._timeout_seconds = timeout_seconds
        self._session = aiohttp.ClientSession(timeout=aiohttp.ClientTimeout())

    async def close(self) -> None:
        await self._session.close()

    async def run_query(self, query: str) -> QueryResult:
        """Evaluate `query` at the server's own time, so that clock skew has no effect."""
        credentials = await asyncio.to_thread(self._server.read_credentials)
        try:
            async with asyncio.timeout(self._timeout_seconds):
                status, body = await self._fetch_response(query, credentials)
        except TimeoutError:
            raise _build_error(f"no answer in {self._timeout_seconds:g} s") from None
        except aiohttp.ClientConnectorError as error:
            raise _build_error(f"cannot connect: {error.os_error}") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            # The exception's text may quote the request's headers or the response.
            raise _build_error(f"the HTTP exchange failed ({type(error).__name__})") from None
        return await asyncio.to_thread(_decode_response, status, body, credentials)

    async def _fetch_response(self, query: str, credentials: Credentials) -> tuple[int, bytearray]:
        async with self._session.get(
            f"{self._server.url}/api/v1/query",
            params={"query": query, "timeout": f"{self._timeout_seconds:.3f}"},
            headers=credentials.headers,
            ssl=self._server.tls or True,
            allow_redirects=False,
        ) as response:
            body = bytearray()
            async for chunk in response.content.iter_any():  # These are decompressed.
                body += chunk
                if len(body) > MAX_RESPONSE_BYTES:
                    raise NmmcpError(
                        f"the response is over {MAX_RESPONSE_BYTES >> 20} MiB; select fewer series",
                        ErrorCode.TOO_LARGE,
                    )
            return response.status, body


def _decode_response(status: int, body: bytearray, credentials: Credentials) -> QueryResult:
    if HTTPStatus.MULTIPLE_CHOICES <= status < HTTPStatus.BAD_REQUEST:
        raise _build_error(f"HTTP status {status}; redirects are not followed")
    try:
        envelope = _DECODER.decode(body)
    except msgspec.DecodeError, RecursionError, UnicodeDecodeError:
        detail = ", but the body is not an instant vector" if status == HTTPStatus.OK else ""
        raise _build_error(f"HTTP status {status}{detail}") from None
    # An error may come with data, which is not used.
    if status != HTTPStatus.OK or envelope.status != "success" or envelope.data is None:
        raise _build_error(f"HTTP status {status}: {credentials.sanitize_message(envelope.error)}")
    warnings = map(credentials.sanitize_message, envelope.warnings[:_MAX_WARNING_COUNT])
    return QueryResult(envelope.data.result, [*warnings])


def _build_error(message: str) -> NmmcpError:
    return NmmcpError(message, ErrorCode.UNAVAILABLE)


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ip_address(host).is_loopback
    return host == "localhost"
