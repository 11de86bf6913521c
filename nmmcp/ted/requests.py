"""Remembers the results of writes by `request_id`, so that a retry changes nothing more."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from hashlib import blake2b
from itertools import islice
from threading import Condition
from typing import Any

import msgspec

from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.ted.records import Records, RecordsDraft, RecordTable

RETAINED_REQUEST_COUNT = 10_000
_EVICTION_BATCH_SIZE = 1000
MAX_RETAINED_EVENTS = 100


class RequestKey(msgspec.Struct, frozen=True):
    request_id: str
    digest: str
    """Of the method and its options."""


class _RequestRecord(msgspec.Struct, array_like=True):
    digest: str
    result: dict[str, Any]


_TABLE = RecordTable("requests", _RequestRecord)
_ENCODER = msgspec.msgpack.Encoder(enc_hook=repr, order="deterministic")

current_request: ContextVar[RequestKey | None] = ContextVar("current_request", default=None)
"""The request that this thread is serving, if it has an id."""


def build_request_key(request_id: str, method: str, options: Mapping[str, Any]) -> RequestKey:
    given = {name: value for name, value in options.items() if value is not None}
    try:
        encoded = _ENCODER.encode([method, given])
    except TypeError, ValueError, OverflowError, RecursionError:  # Its handler will refuse it.
        encoded = method.encode()
    return RequestKey(request_id, blake2b(encoded, digest_size=8).hexdigest())


def find_result(records: Records | RecordsDraft, key: RequestKey) -> dict[str, Any] | None:
    """Return the result of the first write with this id, if it is retained."""
    if (record := _TABLE.get(records, key.request_id)) is None:
        return None
    if record.digest != key.digest:
        message = f"request_id: {format_value(key.request_id)} was used for a different write"
        raise NmmcpError(message, ErrorCode.CONFLICT)
    return deepcopy(record.result)


def store_result(records: RecordsDraft, key: RequestKey, result: Mapping[str, Any]) -> None:
    retained = dict(result)
    if len(retained.get("events", ())) > MAX_RETAINED_EVENTS:
        retained["events"] = []
        warning = "the events of the first attempt are not repeated; list_events has them"
        retained["warnings"] = [*retained.get("warnings", ()), warning]
    _TABLE.put(records, key.request_id, _RequestRecord(key.digest, retained))
    rows = _TABLE.get_rows(records)
    if len(rows) >= RETAINED_REQUEST_COUNT + _EVICTION_BATCH_SIZE:
        for request_id in [*islice(rows, _EVICTION_BATCH_SIZE)]:
            _TABLE.delete(records, request_id)


class RunningRequests:
    """Makes a retry wait while the first attempt with its id is still running."""

    def __init__(self) -> None:
        self._request_ids: set[str] = set()
        self._condition = Condition()

    @contextmanager
    def enter(self, key: RequestKey) -> Iterator[None]:
        with self._condition:
            self._condition.wait_for(lambda: key.request_id not in self._request_ids)
            self._request_ids.add(key.request_id)
        try:
            with current_request.set(key):
                yield
        finally:
            with self._condition:
                self._request_ids.remove(key.request_id)
                self._condition.notify_all()
