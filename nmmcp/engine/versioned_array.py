"""An immutable array of floats, whose next version takes time proportional to the rows changed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from threading import Lock
from weakref import ref

import numpy as np

from nmmcp.engine.query import Floats

_MAX_BUFFERS = 4
_MAX_STALE_ROWS = 1024


@dataclass(eq=False, slots=True)
class _Buffer:
    cells: Floats
    get_view: Callable[[], object] = lambda: None
    """A weak reference to the published array. It returns None once the buffer has no readers."""
    stale_rows: set[int] = field(default_factory=set)
    """The rows in which it may differ from the buffer that was written last."""


class VersionedArray:
    """One version of the array. A later one reuses its buffer once nothing refers to `values`."""

    __slots__ = ("_buffer", "_cells", "_lock", "_pool", "values")
    _pool: list[_Buffer]  # The versions of one array share the pool and the lock.
    _lock: Lock

    def __init__(self, values: Floats) -> None:
        size = len(values)
        buffer = _Buffer(np.zeros(size + size // 16 + 8))  # With extra capacity for appended rows.
        buffer.cells[:size] = values
        self._publish(buffer, size, [buffer], Lock())

    def copy_with_appended_zeros(self, row_count: int) -> VersionedArray:
        """Return a version with `row_count` zeros appended."""
        if not row_count:
            return self
        if (size := len(self.values) + row_count) > len(self._cells):
            return VersionedArray(np.concatenate([self.values, np.zeros(row_count)]))
        return self._build_next_version({}, size)

    def copy_with_rows(self, rows: Mapping[int, float]) -> VersionedArray:
        """Return a version with the values in `rows`, by index."""
        rows = {row: value for row, value in rows.items() if self.values.item(row) != value}
        return self._build_next_version(rows, len(self.values)) if rows else self

    def _build_next_version(self, rows: Mapping[int, float], size: int) -> VersionedArray:
        version = object.__new__(VersionedArray)
        source = self._buffer
        pool = self._pool
        with self._lock:
            if source not in pool:  # It was evicted, so its stale rows are no longer tracked.
                source.stale_rows = set()
                pool = self._pool = [source]
            target = self._acquire_copy()
            for row, value in rows.items():
                target.cells[row] = value
            others = [buffer for buffer in pool if buffer is not target and buffer is not source]
            for buffer in others:
                buffer.stale_rows.update(source.stale_rows, rows)
            source.stale_rows = set(rows)
            target.stale_rows = set()
            reusable = [
                buffer for buffer in (source, *others) if len(buffer.stale_rows) <= _MAX_STALE_ROWS
            ]
            pool[:] = [target, *reusable][:_MAX_BUFFERS]
            version._publish(target, size, pool, self._lock)
        return version

    def _acquire_copy(self) -> _Buffer:
        """Return a writable buffer with this version's values, reusing one without readers."""
        for buffer in self._pool:
            if buffer.get_view() is None:
                rows = list(buffer.stale_rows | self._buffer.stale_rows)
                buffer.cells[rows] = self._cells[rows]
                return buffer
        return _Buffer(self._cells.copy())

    def _publish(self, buffer: _Buffer, size: int, pool: list[_Buffer], lock: Lock) -> None:
        # The memoryview makes numpy use this array, not `buffer.cells`, as the base of its slices.
        # So the weak reference stays alive for as long as any slice does.
        self._cells: Floats = np.asarray(buffer.cells.data.toreadonly())
        self.values = self._cells[:size]
        buffer.get_view = ref(self._cells)
        self._buffer = buffer
        self._pool = pool
        self._lock = lock
