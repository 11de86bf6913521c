"""Holds the current state, and makes each change to it atomic."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from threading import RLock

from nmmcp.engine.budget import Budget
from nmmcp.errors import ErrorCode, NmmcpError, UnsavedError
from nmmcp.network.demands import Demand
from nmmcp.network.model import Network
from nmmcp.policies.retention import keep_released_bandwidth
from nmmcp.ted.journal.entries import Retention
from nmmcp.ted.journaling import append_entry
from nmmcp.ted.queue import QueueDrainer
from nmmcp.ted.state import Delta, State
from nmmcp.ted.transaction import Transaction
from nmmcp.ted.watches import Watches

type Listener = Callable[[Delta], None]


class Ted:
    """The traffic-engineering database. Readers take `state` without a lock.

    `save` sees each change before it is published, and stops it by raising NmmcpError.
    """

    def __init__(self, state: State, save: Listener = lambda delta: None) -> None:
        self.state = state
        self.watches = Watches(lambda: self.state.snapshot)
        self.lock = RLock()
        """Held by the one writer."""
        self.queue_budget = Budget()
        """Cancel it to stop all searches for queued policies."""
        self.retention = Retention()
        self._is_copy = False
        self._listeners: list[Listener] = [self.watches.mark_affected]
        self._observers: tuple[Listener, ...] = ()
        self._save = save

    @property
    def is_observed(self) -> bool:
        """Whether a client's write is in progress, and will drain the queue itself."""
        return bool(self._observers)

    def copy(self) -> Ted:
        """Return a database on the same state, whose changes nobody else sees."""
        copy = Ted(self.state)
        copy._is_copy = True
        copy.queue_budget = self.queue_budget
        return copy

    def subscribe(self, listener: Listener) -> None:
        """Call `listener` with each change, in order, on the writer's thread. It must be quick."""
        self._listeners.append(listener)

    @contextmanager
    def observe(self, listener: Listener) -> Iterator[None]:
        """Like `subscribe`, until the block ends."""
        with self.lock:
            self._observers += (listener,)
        try:
            yield
        finally:
            with self.lock:
                self._observers = tuple(other for other in self._observers if other is not listener)

    @contextmanager
    def begin_transaction(self, if_changed: bool = False) -> Iterator[Transaction]:
        """With `if_changed`, make a version only if a policy, a load or a record has changed."""
        with self.lock:
            transaction = Transaction(self.state)
            yield transaction
            keep_released_bandwidth(transaction)
            if not if_changed or transaction.has_changes:
                self._commit(transaction.build_delta())
            elif transaction.has_queue_changes:  # The queue is not versioned.
                transaction.version = self.state.snapshot.version
                self.state = transaction.build_state()

    @contextmanager
    def lock_for_replay(self) -> Iterator[Listener]:
        """Take the write lock, and yield a function that publishes a change saved elsewhere."""
        with self.lock:
            yield self._publish

    def drain_queue(self) -> None:
        """Give each queued policy that is due one short search, on this thread."""
        QueueDrainer(self).drain_ready(self.queue_budget)

    def report(
        self, before: Network | None, after: Network | None, demands: Iterable[Demand] | None = None
    ) -> None:
        """Apply the difference between a source's last two reports, even if it cannot be saved.

        Both may omit what is equal in them. With no `before`, `after` replaces the whole network.
        The affected policies are only queued.
        """
        with self.lock, suppress(UnsavedError):
            transaction = Transaction(self.state)
            transaction.must_apply = True
            if after is not None:
                editor = transaction.create_editor()
                editor.apply_report_diff(before or self.state.reported, after)
                if (edit := editor.finish()).nodes or edit.links:
                    transaction.edit(edit)
            if demands is not None:
                transaction.demands = {demand.id: demand for demand in demands}
            if transaction.touched_nodes or transaction.touched_links or demands is not None:
                self._commit(transaction.build_delta())

    def _commit(self, delta: Delta) -> None:
        if not self._is_copy:
            delta = append_entry(delta, self.retention)
        try:
            self._save(delta)
        except NmmcpError as error:
            if error.code == ErrorCode.UNAVAILABLE:  # Other daemons share the sequence of versions.
                raise
            if not delta.must_apply:
                raise NmmcpError(f"nothing was changed: {error}", error.code) from None
            self._publish(delta)
            message = f"the change has taken effect, but a restart would lose it: {error}"
            raise UnsavedError(message, error.code) from None
        self._publish(delta)

    def _publish(self, delta: Delta) -> None:
        self.state = delta.after
        for listener in (*self._listeners, *self._observers):
            listener(delta)
