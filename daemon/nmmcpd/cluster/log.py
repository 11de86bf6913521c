"""The versions as keys in etcd: a checkpoint of the whole state, and a log of the changes since.

    live/head            the newest change. A write replaces it by compare-and-swap
    live/checkpoint      the whole state at some version
    live/plan            the newest plan
    log/VERSION          each change, from the checkpoint before last
    parts/KIND/VERSION/  the pieces of a record that is too large for one request

A change of any size therefore writes two keys in one transaction, well within etcd's limits.
"""

import json
import secrets
import zlib
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import msgspec
from msgspec.structs import replace

from nmmcp.errors import NmmcpError
from nmmcp.ted.replay import Tables
from nmmcpd.cluster.etcd import Etcd, EtcdError, Json, Row, compare_mod_revision, delete, get, put

FORMAT = 2
"""Format 1 has consecutive versions, and no segment lists or record tables."""
_READABLE_FORMATS = (1, FORMAT)
_INLINE_BYTES = 16 << 10
_PART_BYTES = 512 << 10  # etcd refuses a request above 1.5 MiB.
_ROWS_PER_LINE = 500  # The GIL is released between lines, so that the lease can be renewed.
_RECORDS_PER_READ = 200


class TrimmedError(Exception):
    """The requested record has been deleted, because a newer one supersedes it."""


class Record(msgspec.Struct, frozen=True):
    """A log entry, checkpoint or plan. It is stored as a `_Header` line, followed by `data`."""

    version: int = 0
    id: str = ""
    """Identifies the write that created the version."""
    parent: str = ""
    """The id of the previous version. In a checkpoint, the revision of its own version."""
    size: int = 0
    parts: str = ""
    """The key prefix of the parts, or empty if `data` is inline."""
    data: bytes = b""
    revision: int = 0
    """The revision at which etcd stored the record."""
    format: int = FORMAT

    def encode(self) -> bytes:
        header = _Header(FORMAT, self.version, self.id, self.parent, self.size, self.parts)
        return msgspec.json.encode(header) + b"\n" + self.data


class _Header(msgspec.Struct, array_like=True, forbid_unknown_fields=True):
    format: int
    version: int
    id: str
    parent: str
    size: int
    parts: str


def read_record(row: Row | None) -> Record:
    if row is None:
        return Record()
    line, _, data = row.value.partition(b"\n")
    try:
        header = msgspec.json.decode(line, type=_Header)
    except msgspec.DecodeError, UnicodeDecodeError:
        header = None
    if header is None or header.format not in _READABLE_FORMATS:
        raise NmmcpError(f"etcd's key {row.key} is damaged, or a newer release wrote it")
    return Record(**msgspec.structs.asdict(header), data=data, revision=row.mod_revision)


def pack_tables(tables: Tables) -> bytes:
    compressor = zlib.compressobj(1)
    chunks = []
    for name, rows in tables:
        remaining_rows = iter(rows)
        is_first = True
        while (batch := [*islice(remaining_rows, _ROWS_PER_LINE)]) or is_first:
            line = json.dumps([name, batch], separators=(",", ":"))
            is_first = False
            chunks.append(compressor.compress(line.encode() + b"\n"))
    return b"".join([*chunks, compressor.flush()])


def unpack_tables(data: bytes) -> dict[str, list[Any]]:
    tables: dict[str, list[Any]] = {}
    for line in zlib.decompress(data).splitlines():
        name, rows = json.loads(line)
        tables.setdefault(name, []).extend(rows)
    return tables


class ReplicatedLog:
    def __init__(self, etcd: Etcd, prefix: str) -> None:
        self._etcd = etcd
        self._prefix = prefix
        self.head = f"{prefix}live/head"
        self.checkpoint = f"{prefix}live/checkpoint"
        self.plan = f"{prefix}live/plan"
        self.probe = f"{prefix}probe"

    def append(
        self,
        last: Record,
        version: int,
        data: bytes,
        fence: Sequence[Json],
        ticket: str | None,
        retry_seconds: float | None = None,
    ) -> Record | None:
        """Append `version` and delete `ticket`.

        Return None if `last` is no longer the head, or `fence` does not hold.
        """
        try:
            record = self._upload_parts("log", Record(version, _generate_id(), last.id), data)
        except EtcdError as error:
            raise EtcdError(str(error)) from None  # Not in doubt: nothing refers to the parts.
        key = self._build_key("log", record.version)
        value = record.encode()
        conditions = [compare_mod_revision(self.head, last.revision), *fence]
        operations = [put(self.head, value), put(key, value), *([delete(ticket)] if ticket else [])]
        result = self._etcd.run_transaction(
            conditions, operations, [get(key)], retry_seconds=retry_seconds
        )
        if result.succeeded:
            return replace(record, revision=result.revision)
        if result.rows:  # An attempt that appeared to fail may have written the record.
            stored = read_record(result.rows[0])
            return stored if stored.id == record.id else None
        if result.was_repeated:
            raise EtcdError("etcd's reply was lost", is_in_doubt=True)
        return None

    def read_after(self, last: Record, until: int) -> Iterator[Record]:
        """Yield the records that follow `last`, up to version `until`. Versions may have gaps."""
        while last.version < until:
            key_range = self._build_key("log", last.version + 1), self._build_key("log", until + 1)
            rows = self._etcd.read_range(*key_range, _RECORDS_PER_READ, is_bulk=True).rows
            records = [read_record(row) for row in rows]
            if not records or records[0].parent != last.id:
                raise TrimmedError
            yield from records
            last = records[-1]

    def read_data(self, record: Record) -> bytes:
        if not record.parts:
            return record.data
        chunks = []
        for start in range(0, record.size, _PART_BYTES):
            if not (rows := self._etcd.read_range(f"{record.parts}{start}", is_bulk=True).rows):
                raise TrimmedError
            chunks.append(rows[0].value)
        return b"".join(chunks)

    def read_newest(self, key: str) -> Record:
        return read_record(next(iter(self._etcd.read_range(key).rows), None))

    def put_checkpoint(self, previous: Record, last: Record, data: bytes) -> bool:
        """Replace `previous`, and keep the log after it for members that lag."""
        record = self._upload_parts(
            "checkpoint", Record(last.version, last.id, str(last.revision)), data
        )
        first_kept_version = previous.version + 1
        operations = [
            put(self.checkpoint, record.encode()),
            self._trim("parts/checkpoint", last.version),
            self._trim("log", first_kept_version),
            self._trim("parts/log", first_kept_version),
        ]
        conditions = [compare_mod_revision(self.checkpoint, previous.revision)]
        return self._etcd.run_transaction(conditions, operations, is_bulk=True).succeeded

    def put_plan(self, previous: Record, data: bytes, fence: Sequence[Json]) -> bool:
        record = self._upload_parts("plan", Record(previous.version + 1, _generate_id()), data)
        operations = [put(self.plan, record.encode()), self._trim("parts/plan", record.version)]
        return self._etcd.run_transaction(
            [compare_mod_revision(self.plan, previous.revision), *fence], operations
        ).succeeded

    def _upload_parts(self, kind: str, record: Record, data: bytes) -> Record:
        if len(data) <= _INLINE_BYTES:
            return replace(record, size=len(data), data=data)
        parts = f"{self._build_key(f'parts/{kind}', record.version)}/{_generate_id()}/"
        for start in range(0, len(data), _PART_BYTES):
            operation = put(f"{parts}{start}", data[start : start + _PART_BYTES])
            self._etcd.run_transaction([], [operation], is_bulk=True)
        return replace(record, size=len(data), parts=parts)

    def _trim(self, kind: str, first_kept_version: int) -> Json:
        return delete(self._build_key(kind, 0), self._build_key(kind, first_kept_version))

    def _build_key(self, kind: str, version: int) -> str:
        return f"{self._prefix}{kind}/{version:020}"


def _generate_id() -> str:
    return secrets.token_hex(8)
