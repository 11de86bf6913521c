"""A client of etcd's JSON gateway, with failover between endpoints."""

import json
import socket
import ssl
from argparse import Namespace
from base64 import b64decode, b64encode
from collections.abc import Iterator, Sequence
from contextlib import suppress
from enum import IntEnum
from time import monotonic, sleep
from typing import Any
from urllib.parse import urlsplit

import msgspec
from etcd3gw.client import Etcd3Client
from etcd3gw.exceptions import ConnectionTimeoutError, Etcd3Exception
from urllib3.exceptions import NewConnectionError

from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.source import read_text

type Json = dict[str, Any]

RETRY_SECONDS = 3.0
_TIMEOUT_SECONDS = 1.0
_BULK_TIMEOUT_SECONDS = 10.0
_BACKOFF_SECONDS = 0.05
_OVERHEAD_BYTES = 200  # An estimate of what etcd stores for an operation besides its value.
# A broken watch cannot be told from an idle one, so an idle watch is reopened.
_WATCH_TIMEOUT_SECONDS = 2.0
# etcd has no distinct status code for these errors, so they are matched by message.
_LOGIN_MESSAGES = ("invalid auth token", "user name is empty", "revision of auth store is old")
_ADVICE_BY_MESSAGE = {
    "database space exceeded": "compact and defragment etcd, and disarm its alarm",
    "user name is empty": "give --etcd-user",
    "CommonName": "with --etcd-user, use a certificate that has no common name",
}
_PERMISSION_ADVICE = "let the user read and write the prefix /nmmcp/"
_TRANSPORT_ERRORS: dict[type[Exception], str] = {
    ssl.SSLCertVerificationError: "its certificate is not trusted; check --etcd-ca",
    ssl.SSLError: "TLS failed; check the URL's scheme, and --etcd-cert",
    ConnectionRefusedError: "connection refused",
    TimeoutError: "the request timed out",
    ConnectionTimeoutError: "the request timed out",
    socket.gaierror: "its host name does not resolve",
}


class GrpcCode(IntEnum):
    CANCELLED = 1
    NOT_FOUND = 5
    PERMISSION_DENIED = 7
    OUT_OF_RANGE = 11
    UNAUTHENTICATED = 16


class _Status(msgspec.Struct):
    """The body of an error response. A streaming call nests the status in `error`."""

    message: str = ""
    code: int = 0
    grpc_code: int = 0
    """What etcd 3.5 and earlier call `code` in a nested status."""
    error: _Status | str | None = None


class EtcdError(NmmcpError):
    def __init__(self, message: str, is_in_doubt: bool = False, grpc_code: int = 0) -> None:
        super().__init__(message, "unavailable")
        self.grpc_code = grpc_code
        """The status with which etcd refused the call, or 0 if it gave none."""
        self.is_in_doubt = is_in_doubt
        """Whether etcd may have applied the call, or may still apply it."""


class Endpoint(msgspec.Struct, frozen=True):
    scheme: str
    host: str
    port: int


class Credentials(msgspec.Struct, frozen=True):
    user: str
    password: str


class ConnectionSettings(msgspec.Struct, frozen=True):
    endpoints: Sequence[Endpoint]
    ca: str | None = None
    cert: str | None = None
    key: str | None = None
    credentials: Credentials | None = None


class Row(msgspec.Struct, frozen=True):
    key: str
    value: bytes
    create_revision: int
    mod_revision: int
    lease: int


class RangeResult(msgspec.Struct, frozen=True):
    revision: int
    """etcd's current revision."""
    rows: list[Row]
    """Sorted by key."""


def read_connection_settings(flags: Namespace) -> ConnectionSettings:
    endpoints = [_parse_endpoint(url.strip()) for urls in flags.etcd for url in urls.split(",")]
    for option, required_option in (("cert", "key"), ("user", "password_file")):
        if (getattr(flags, f"etcd_{option}") is None) != (
            getattr(flags, f"etcd_{required_option}") is None
        ):
            raise NmmcpError(
                f"--etcd-{option} and --etcd-{required_option.replace('_', '-')} go together"
            )
    has_plaintext_endpoint = any(endpoint.scheme == "http" for endpoint in endpoints)
    if (flags.etcd_ca or flags.etcd_cert) and has_plaintext_endpoint:
        raise NmmcpError("--etcd-ca and --etcd-cert need every URL of --etcd to be https")
    flag_names = "--etcd-ca"
    try:
        context = ssl.create_default_context(cafile=flags.etcd_ca) if flags.etcd_ca else None
        if flags.etcd_cert:
            flag_names = "--etcd-cert and --etcd-key"
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            context.load_cert_chain(flags.etcd_cert, flags.etcd_key, password="")
    except OSError as error:
        raise NmmcpError(f"{flag_names}: cannot load it: {error.strerror}") from None
    credentials = None
    if flags.etcd_user is not None:
        try:
            password = read_text(flags.etcd_password_file, flags.encoding).rstrip("\r\n")
            credentials = Credentials(flags.etcd_user, password)
        except NmmcpError as error:
            raise error.at(flags.etcd_password_file) from None
    return ConnectionSettings(
        endpoints, flags.etcd_ca, flags.etcd_cert, flags.etcd_key, credentials
    )


def _parse_endpoint(url: str) -> Endpoint:
    if "@" in url:  # The error omits `url`, which may contain a password.
        raise NmmcpError("--etcd: a URL cannot have a user; give --etcd-user")
    with suppress(ValueError):
        parts = urlsplit(url)
        is_bare = parts.path in ("", "/") and not parts.query
        if parts.scheme in ("http", "https") and parts.hostname and parts.port and is_bare:
            return Endpoint(parts.scheme, parts.hostname, parts.port)
    raise NmmcpError(
        f"--etcd: cannot read {format_value(url)}; give http://HOST:PORT or https://HOST:PORT"
    )


def build_key_range(key: str, end: str | None = None) -> Json:
    """Select the keys in [key, end). Without `end`, a `key` that ends in "/" is a prefix."""
    end = end or (key[:-1] + "0" if key.endswith("/") else None)
    return {"key": _encode_base64(key.encode())} | (
        {"range_end": _encode_base64(end.encode())} if end else {}
    )


def put(key: str, value: bytes = b"", lease: int = 0) -> Json:
    return {"request_put": {**build_key_range(key), "value": _encode_base64(value), "lease": lease}}


def delete(key: str, end: str | None = None) -> Json:
    return {"request_delete_range": build_key_range(key, end)}


def get(key: str) -> Json:
    return {"request_range": build_key_range(key)}


def compare_create_revision(key: str, revision: int) -> Json:
    """Return a transaction condition. Both revisions of an absent key are 0."""
    return {
        **build_key_range(key),
        "target": "CREATE",
        "result": "EQUAL",
        "create_revision": revision,
    }


def compare_mod_revision(key: str, revision: int) -> Json:
    return {**build_key_range(key), "target": "MOD", "result": "EQUAL", "mod_revision": revision}


def _encode_base64(data: bytes) -> str:
    return b64encode(data).decode()


def _parse_row(key_value: Json) -> Row:
    numbers = (int(key_value.get(name, 0)) for name in ("create_revision", "mod_revision", "lease"))
    key = b64decode(key_value["key"]).decode(errors="replace")
    return Row(key, b64decode(key_value.get("value", "")), *numbers)


class TransactionResult(msgspec.Struct, frozen=True):
    succeeded: bool
    revision: int
    rows: list[Row]
    """The results of the `get` operations."""
    was_repeated: bool
    """Whether an earlier attempt may also have been applied."""


class Etcd:
    """A thread-safe client. Because of retries, a call may be applied more than once."""

    def __init__(self, settings: ConnectionSettings) -> None:
        self._credentials = settings.credentials
        self._endpoint_index = 0
        self.written_bytes = 0
        """An estimate of the space that this client's transactions have used in etcd."""
        self._clients = [
            {
                is_bulk: Etcd3Client(
                    endpoint.host,
                    endpoint.port,
                    endpoint.scheme,
                    ca_cert=settings.ca,
                    cert_key=settings.key,
                    cert_cert=settings.cert,
                    timeout=_BULK_TIMEOUT_SECONDS if is_bulk else _TIMEOUT_SECONDS,
                    api_path="/v3/",
                )
                for is_bulk in (False, True)
            }
            for endpoint in settings.endpoints
        ]
        for client in self._iterate_clients():
            client.session.trust_env = False  # Ignore proxies and .netrc credentials.

    def close(self) -> None:
        for client in self._iterate_clients():
            client.session.close()

    def read_range(
        self, key: str, end: str | None = None, limit: int = 0, is_bulk: bool = False
    ) -> RangeResult:
        reply, _ = self._call("/kv/range", build_key_range(key, end) | {"limit": limit}, is_bulk)
        rows = [_parse_row(key_value) for key_value in reply.get("kvs", ())]
        return RangeResult(int(reply["header"]["revision"]), rows)

    def run_transaction(
        self,
        conditions: Sequence[Json],
        on_success: Sequence[Json],
        on_failure: Sequence[Json] = (),
        is_bulk: bool = False,
        retry_seconds: float | None = None,
    ) -> TransactionResult:
        body = {"compare": conditions, "success": on_success, "failure": on_failure}
        reply, was_repeated = self._call("/kv/txn", body, is_bulk, retry_seconds=retry_seconds)
        if reply.get("succeeded"):
            self.written_bytes += sum(map(_estimate_size, on_success))
        ranges = (response.get("response_range", {}) for response in reply.get("responses", ()))
        rows = [
            _parse_row(key_value) for response in ranges for key_value in response.get("kvs", ())
        ]
        revision = int(reply["header"]["revision"])
        return TransactionResult(reply.get("succeeded", False), revision, rows, was_repeated)

    def compact(self, revision: int) -> None:
        self._call("/kv/compaction", {"revision": revision})

    def is_compacted(self, key: str, revision: int) -> bool:
        """Return whether etcd has discarded `revision`. `key` is any key that the user may read."""
        try:
            self._call(
                "/kv/range", build_key_range(key) | {"revision": revision, "count_only": True}
            )
        except EtcdError as error:
            if error.grpc_code != GrpcCode.OUT_OF_RANGE:
                raise
            return True
        return False

    def grant_lease(self, seconds: int) -> int:
        return int(self._call("/lease/grant", {"TTL": seconds})[0]["ID"])

    def renew_lease(self, lease: int) -> bool:
        """Return False if `lease` has expired."""
        return int(self._call("/lease/keepalive", {"ID": lease})[0]["result"].get("TTL", 0)) > 0

    def revoke_lease(self, lease: int) -> None:
        self._call("/lease/revoke", {"ID": lease}, is_single_attempt=True)

    def watch(self, prefix: str, after: int) -> Iterator[list[Row]]:
        """Yield the changes after revision `after`, until the stream ends or fails.

        A deleted row has a `create_revision` of 0. etcd3gw's watcher is not used, because it does
        not report the end of its stream.
        """
        client = self._clients[endpoint_index := self._endpoint_index][False]
        body = {"create_request": build_key_range(prefix) | {"start_revision": after + 1}}
        url = client.get_url("/watch")
        with (
            suppress(OSError, ValueError),
            client.session.post(
                url, json=body, stream=True, timeout=_WATCH_TIMEOUT_SECONDS
            ) as stream,
        ):
            for line in filter(None, stream.iter_lines(chunk_size=1 << 16)):
                result = json.loads(line).get("result")
                if (
                    result is None
                    or result.get("canceled")
                    or endpoint_index != self._endpoint_index
                ):
                    return
                if events := result.get("events"):
                    yield [_parse_row(event["kv"]) for event in events]

    def _iterate_clients(self) -> Iterator[Etcd3Client]:
        return (client for pair in self._clients for client in pair.values())

    def _call(
        self,
        path: str,
        body: Json,
        is_bulk: bool = False,
        is_single_attempt: bool = False,
        retry_seconds: float | None = None,
    ) -> tuple[Json, bool]:
        """Return the reply, and whether an earlier attempt may also have been applied."""
        deadline = monotonic() + (retry_seconds or RETRY_SECONDS)
        is_in_doubt = False
        attempt_count = 0
        while True:
            client = self._clients[endpoint_index := self._endpoint_index][is_bulk]
            try:
                return self._post(client, path, body), is_in_doubt
            except (Etcd3Exception, OSError, ValueError) as error:
                status = _parse_status(error)
                causes = [type(cause) for cause in _iterate_causes(error)]
                # etcd3gw raises subclasses for transport and server errors.
                is_refusal = type(error) is Etcd3Exception and status.code != GrpcCode.CANCELLED
            is_unsent = _has_subclass(causes, NewConnectionError, ConnectionRefusedError)
            is_in_doubt |= not is_refusal and not is_unsent
            attempt_count += 1
            has_timed_out = monotonic() > deadline and attempt_count >= min(2, len(self._clients))
            if is_refusal or is_single_attempt or has_timed_out:
                message = f"etcd at {client.host}:{client.port}: {_describe_error(status, causes)}"
                raise EtcdError(message, is_in_doubt, status.code)
            if self._endpoint_index == endpoint_index:
                self._endpoint_index = (endpoint_index + 1) % len(self._clients)
            if attempt_count % len(self._clients) == 0:
                sleep(_BACKOFF_SECONDS)

    def _post(self, client: Etcd3Client, path: str, body: Json) -> Json:
        try:
            return _send_request(client, path, body)
        except (Etcd3Exception, ValueError) as error:
            if not self._credentials or not _requires_login(_parse_status(error)):
                raise
        self._log_in(client, self._credentials)
        return _send_request(client, path, body)

    def _log_in(self, client: Etcd3Client, credentials: Credentials) -> None:
        body = {"name": credentials.user, "password": credentials.password}
        url = client.get_url("/auth/authenticate")
        token = client.post(url, json=body, headers={"Authorization": None})["token"]
        for other_client in self._iterate_clients():
            other_client.session.headers["Authorization"] = token


def _send_request(client: Etcd3Client, path: str, body: Json) -> Json:
    reply = client.post(client.get_url(path), json=body)
    if not isinstance(reply, dict) or not reply.keys() & {"header", "result"}:
        # A streaming call, such as a lease renewal, reports its error in the body.
        raise ValueError(json.dumps(reply))
    return reply


def _estimate_size(operation: Json) -> int:
    base64_value = operation.get("request_put", {}).get("value", "")
    return len(base64_value) * 3 // 4 + _OVERHEAD_BYTES


def _parse_status(error: Exception) -> _Status:
    """Return etcd's status, or one with code 0 if `error` has none."""
    text = str(getattr(error, "detail_text", None) or error)
    try:
        status = msgspec.json.decode(text, type=_Status)
    except msgspec.DecodeError:
        return _Status(text)
    if isinstance(status.error, _Status):
        status = status.error
    return _Status(status.message or text, status.code or status.grpc_code)


def _requires_login(status: _Status) -> bool:
    return status.code == GrpcCode.UNAUTHENTICATED or any(
        message in status.message for message in _LOGIN_MESSAGES
    )


def _iterate_causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield `error` and the exceptions that it wraps, but none that the caller is handling."""
    while error is not None and not isinstance(error, NmmcpError):
        yield error
        wrapped = next((arg for arg in error.args if isinstance(arg, Exception)), None)
        error = error.__cause__ or error.__context__ or wrapped


def _has_subclass(types: Sequence[type], *bases: type) -> bool:
    return any(issubclass(candidate, bases) for candidate in types)


def _describe_error(status: _Status, causes: Sequence[type]) -> str:
    for error_type, description in _TRANSPORT_ERRORS.items():
        if not status.code and _has_subclass(causes, error_type):
            return description
    description = status.message.removeprefix("etcdserver: ").strip()[:200]
    if status.code == GrpcCode.PERMISSION_DENIED:
        return f"{description}; {_PERMISSION_ADVICE}"
    for message, advice in _ADVICE_BY_MESSAGE.items():
        if message in status.message:
            return f"{description}; {advice}"
    return description
