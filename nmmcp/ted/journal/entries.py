"""The journal's entries, their encoding, and the immutable sequence that retains them."""

import zlib
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from itertools import batched, chain
from typing import Any, Literal

import msgspec

MICROSECONDS_PER_SECOND = 1_000_000

_CHUNK_LENGTH = 256
_ENTRY_OVERHEAD_BYTES = 300
_ROWS_PER_LINE = 500
_MIN_COMPRESSED_BYTES = 2048
_MAX_DECOMPRESSED_BYTES = 1 << 29

type ChangeKind = Literal["node", "link", "maintenance", "demands", "topology"]
type Fields = dict[str, Any]


class Retention(msgspec.Struct, frozen=True):
    """The oldest entries are dropped once either limit is exceeded. The newest always stays."""

    days: float = 30
    megabytes: float = 32


class Change(msgspec.Struct, array_like=True, gc=False):
    """The fields in which one element differs. `old` is None if added, `new` if removed.

    Otherwise a field that is None is absent, and `metrics` has only the metrics that differ.
    """

    kind: ChangeKind
    id: str
    old: Fields | None
    new: Fields | None


class PolicyChange(msgspec.Struct, array_like=True, gc=False):
    """A policy's event as subscribers get it, with the fields in which the policy differs."""

    event: Fields
    old: Fields | None
    new: Fields | None


class FormerPolicy(msgspec.Struct, array_like=True, gc=False):
    """A policy as stores encode it, before the version. `encoded` is None if it did not exist."""

    name: str
    encoded: Any


class Entry(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    version: int
    previous_version: int
    time_us: int
    """Microseconds since 1970. It rises strictly among one daemon's entries."""
    event_offset: int = 0
    """The number of policy events in all earlier versions."""
    event_count: int = 0
    actor: str = ""
    call: str = ""
    changes: bytes = b""
    """Encoded `Change` rows."""
    policy_changes: bytes = b""
    """Encoded `PolicyChange` rows."""
    former_policies: bytes = b""
    """Encoded `FormerPolicy` rows."""
    was_empty: bool = False
    """The network had no nodes before, so `changes` does not list the nodes and links."""
    is_imported: bool = False
    """It came from another daemon's backup, and has that daemon's versions."""
    is_checkpoint: bool = False
    """It ends a run of imported entries. Undoing it on an empty state gives the backup's state."""

    @property
    def size_bytes(self) -> int:
        data_bytes = len(self.changes) + len(self.policy_changes) + len(self.former_policies)
        return _ENTRY_OVERHEAD_BYTES + data_bytes


def _convert_scalar(value: Any) -> object:
    """A network that a program has built itself may have NumPy's numbers."""
    return value.item() if hasattr(value, "item") else str(value)


_encode_json = msgspec.json.Encoder(enc_hook=_convert_scalar).encode


def encode_rows(rows: Iterable[msgspec.Struct]) -> bytes:
    """Encode `rows` as lines of JSON lists, compressed unless there is one short line."""
    lines = map(_encode_json, batched(rows, _ROWS_PER_LINE, strict=False))
    first_line = next(lines, b"")
    if len(first_line) < _MIN_COMPRESSED_BYTES:  # A full line is always longer.
        return first_line
    compressor = zlib.compressobj(1)
    pieces = [compressor.compress(line + b"\n") for line in chain([first_line], lines)]
    return b"".join([*pieces, compressor.flush()])


def decompress_rows(data: bytes) -> bytes:
    """Return the JSON lines of `encode_rows`. Raise ValueError or zlib.error if damaged."""
    if not data or data.startswith(b"["):
        return data
    decompressor = zlib.decompressobj()
    text = decompressor.decompress(data, _MAX_DECOMPRESSED_BYTES)
    if not decompressor.eof:
        raise ValueError(f"its data is truncated, or over {_MAX_DECOMPRESSED_BYTES >> 20} MiB")
    return text


def decode_rows[T](data: bytes, row_type: type[T], containing: str | None = None) -> Iterator[T]:
    """Decode lazily. Yield nothing if no row has the string `containing`."""
    text = decompress_rows(data)
    if containing is None or _encode_json(containing) in text:
        for line in text.splitlines():
            yield from msgspec.json.decode(line, type=list[row_type])  # type: ignore[valid-type]


class Journal:
    """An immutable sequence of entries: the imported ones, and then the local ones by version.

    Versions share all chunks but the first and the last, so an append costs almost no copying.
    """

    __slots__ = ("_chunks", "_length", "size_bytes")

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self._chunks = tuple(batched(entries, _CHUNK_LENGTH, strict=False))
        self._length = sum(map(len, self._chunks))
        self.size_bytes = sum(entry.size_bytes for entry in self)

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Entry]:
        return chain.from_iterable(self._chunks)

    def __getitem__(self, index: int) -> Entry:
        if not 0 <= index < self._length:
            raise IndexError(index)
        first_chunk = self._chunks[0]
        if index < len(first_chunk):
            return first_chunk[index]
        chunk_index, offset = divmod(index - len(first_chunk), _CHUNK_LENGTH)
        return self._chunks[chunk_index + 1][offset]

    @property
    def newest(self) -> Entry | None:
        """The newest local entry."""
        entry = self._chunks[-1][-1] if self._chunks else None
        return None if entry is None or entry.is_imported else entry

    @property
    def imported_count(self) -> int:
        if not self._chunks or not self._chunks[0][0].is_imported:
            return 0
        return bisect_left(self, True, key=lambda entry: not entry.is_imported)

    def get_entry(self, time_us: int) -> Entry | None:
        """Return the local entry with this time."""
        index = bisect_left(self, time_us, self.imported_count, key=lambda entry: entry.time_us)
        return self[index] if index < self._length and self[index].time_us == time_us else None

    def find_first_after(self, version: int) -> int:
        """Return the index of the first local entry after `version`, or else the length."""
        return bisect_left(self, version + 1, self.imported_count, key=lambda entry: entry.version)

    def append(self, entry: Entry, dropped_count: int) -> Journal:
        """Return a journal with `entry` at the end, and without the first `dropped_count`."""
        chunks = list(self._chunks)
        size_bytes = self.size_bytes + entry.size_bytes
        remaining_count = dropped_count
        while remaining_count:
            dropped = chunks[0][:remaining_count]
            size_bytes -= sum(old_entry.size_bytes for old_entry in dropped)
            chunks[0] = chunks[0][remaining_count:]
            remaining_count -= len(dropped)
            if not chunks[0]:
                del chunks[0]
        if chunks and len(chunks[-1]) < _CHUNK_LENGTH:
            chunks[-1] += (entry,)
        else:
            chunks.append((entry,))
        journal = object.__new__(Journal)
        journal._chunks = tuple(chunks)
        journal._length = self._length + 1 - dropped_count
        journal.size_bytes = size_bytes
        return journal

    def count_expired(self, new_entry: Entry, retention: Retention) -> int:
        """Count the oldest entries that `retention` drops when `new_entry` is appended.

        The last entry before the age limit stays, since it dates the state at that limit.
        """
        excess_bytes = self.size_bytes + new_entry.size_bytes - retention.megabytes * (1 << 20)
        oldest_time_us = new_entry.time_us - retention.days * 86_400 * MICROSECONDS_PER_SECOND
        count = 0
        while count < self._length and (
            excess_bytes > 0
            or (count + 1 < self._length and self[count + 1].time_us < oldest_time_us)
        ):
            excess_bytes -= self[count].size_bytes
            count += 1
        return count
