"""Named tables of small records that are versioned, stored and replicated with the state.

A record is kept as JSON-compatible data, so a store needs no knowledge of its type.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import msgspec

from nmmcp.network.versioned import DraftMap, create_draft

type Records = Mapping[str, Mapping[str, Any]]
"""Table name to record key to record, in insertion order."""

RECORD_TYPES: dict[str, type[msgspec.Struct]] = {}
"""The record type of each declared table, against which a restore validates a backup."""
UNRESTORED_TABLES = {"requests"}
"""The tables that a backup omits and a restore leaves unchanged."""


class RecordsDraft:
    """The records of the version that a transaction is building."""

    def __init__(self, before: Records) -> None:
        self._before = before
        self._tables: dict[str, DraftMap[str, Any]] = {}
        self.touched_keys: dict[tuple[str, str], bool] = {}
        """Each written table and key, with whether the record was appended to its table."""

    def get(self, table: str, default: Mapping[str, Any], /) -> Mapping[str, Any]:
        return self._tables[table] if table in self._tables else self._before.get(table, default)

    def put(self, table: str, key: str, record: Any) -> None:
        """Set the record at `key`, or delete it if `record` is None."""
        if table not in self._tables:
            self._tables[table] = create_draft(self._before.get(table, {}))
        rows = self._tables[table]
        if record is None:
            if key in rows:
                del rows[key]
        else:
            if key not in rows:
                self.touched_keys.pop((table, key), None)
                self.touched_keys[table, key] = True
            rows[key] = record
        self.touched_keys.setdefault((table, key), False)

    def replace_table(self, table: str, rows: Mapping[str, Any]) -> None:
        for key in list(self.get(table, {})):
            self.put(table, key, None)
        for key, record in rows.items():
            self.put(table, key, record)

    def freeze(self) -> Records:
        if not self._tables:
            return self._before
        return {**self._before, **{name: draft.freeze() for name, draft in self._tables.items()}}


def iterate_records(records: Records) -> Iterator[tuple[str, str, Any]]:
    """Yield the table, key and value of every record."""
    for table, rows in records.items():
        for key, record in rows.items():
            yield table, key, record


def build_records(stored_rows: Iterable[Any]) -> dict[str, dict[str, Any]]:
    """Build the tables from the rows of `iterate_records`."""
    records: dict[str, dict[str, Any]] = {}
    for table, key, record in stored_rows:
        records.setdefault(table, {})[key] = record
    return records


def is_appended(touched_keys: Collection[tuple[str, str]], key: tuple[str, str]) -> bool:
    return isinstance(touched_keys, Mapping) and touched_keys[key]


class RecordTable[T: msgspec.Struct]:
    """Typed access to one table, in `State.records` or `Transaction.records`."""

    def __init__(self, name: str, record_type: type[T], *, is_restored: bool = True) -> None:
        self.name = name
        self._record_type = RECORD_TYPES[name] = record_type
        if not is_restored:
            UNRESTORED_TABLES.add(name)

    def get_rows(self, records: Records | RecordsDraft) -> Mapping[str, Any]:
        """Return the undecoded records by key."""
        return records.get(self.name, {})

    def get(self, records: Records | RecordsDraft, key: str) -> T | None:
        row = self.get_rows(records).get(key)
        return None if row is None else msgspec.convert(row, self._record_type)

    def get_all(self, records: Records | RecordsDraft) -> dict[str, T]:
        rows = self.get_rows(records)
        return {key: msgspec.convert(row, self._record_type) for key, row in rows.items()}

    def put(self, records: RecordsDraft, key: str, record: T) -> None:
        records.put(self.name, key, msgspec.to_builtins(record))

    def delete(self, records: RecordsDraft, key: str) -> None:
        records.put(self.name, key, None)
