"""`Router`, the library's entry point: the daemon's methods on a network in this process."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from copy import deepcopy
from dataclasses import replace
from threading import RLock
from typing import Any, Unpack

from numpy.typing import ArrayLike

from nmmcp.api.methods import Methods, get_method_kind, to_list
from nmmcp.api.options import DistanceOptions, PathOptions, RouteOptions
from nmmcp.api.results import Answer, Watched
from nmmcp.engine.budget import Budget
from nmmcp.engine.query import Floats
from nmmcp.errors import ErrorCode, NmmcpError, build_unknown_name_error, format_value
from nmmcp.forwarding.reported import attach_reported_network
from nmmcp.network import fields
from nmmcp.network.document import from_document
from nmmcp.network.model import Network
from nmmcp.network.node_keys import NodeKeys, attach_node_keys
from nmmcp.policies.reoptimizer import Pacing, Reoptimizer
from nmmcp.routing.arrays import Batch, route_arrays
from nmmcp.routing.background_trees import BackgroundTreeBuilder
from nmmcp.routing.distances import compute_distance_matrix
from nmmcp.routing.request import require_version
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.backup import build_backup_state, to_backup
from nmmcp.ted.calls import Handlers
from nmmcp.ted.database import Ted
from nmmcp.ted.maintenance.scheduler import MaintenanceScheduler
from nmmcp.ted.state import State
lazy from nmmcp.planning.studies import run_study
lazy from nmmcp.planning.subjects import StateSubject

_UNLIMITED_BUDGET = Budget()


class Router(Methods):
    """Finds paths in a network that may change. Threads may share it; searches release the GIL.

    It takes the same calls as a daemon, and `network` may be a native topology document.
    With `precompute`, the tenth call starts a thread that builds the trees that fit in
    `tree_memory_mb`; otherwise trees are built on use. One search may take `search_memory_mb`.
    `kernel` is "compiled", or "python" to run requests that have only bounds and objectives on
    the reference engine.
    """

    def __init__(
        self,
        network: Network | Mapping[str, Any],
        *,
        precompute: bool = True,
        tree_memory_mb: float = Settings.tree_memory_mb,
        search_memory_mb: float = Settings.search_memory_mb,
        kernel: str | None = None,
    ) -> None:
        if isinstance(network, Mapping):
            network = from_document(network)
        if not isinstance(network, Network):
            raise NmmcpError("Router needs a Network, from load or from_networkx, or its document")
        snapshot = Snapshot(network, Settings(tree_memory_mb, search_memory_mb, kernel))
        self._start(State(snapshot), network, precompute)

    def __getstate__(self) -> dict[str, Any]:
        """A copy has the network, policies and journal, but no watches or trees."""
        state = self._ted.state
        return {
            "backup": to_backup(state),
            "settings": state.snapshot.settings,
            "notes": self._network.notes,
            "node_keys": self._node_keys.keys if self._node_keys else {},
            "precompute": self._precomputes,
        }

    def __setstate__(self, pickled: Mapping[str, Any]) -> None:
        state = build_backup_state(pickled["backup"], pickled["settings"])
        network = replace(state.reported, notes=pickled["notes"], node_keys=pickled["node_keys"])
        self._start(state, network, pickled["precompute"])
        self._ted.drain_queue()  # The searches rebuild the triggers of policies that need a path.

    def _start(self, state: State, network: Network, precompute: bool) -> None:
        self._network = network
        self._node_keys = NodeKeys(network.node_keys) if network.node_keys else None
        self._precomputes = precompute
        self._ted = ted = Ted(state)
        # A library has no timers, so a better path is taken as soon as it appears.
        pacing = Pacing(after=0, rate=1e9)
        self._reoptimizer = Reoptimizer(self._ted, pacing)
        self._handlers = Handlers(self._ted, lambda: pacing)
        self._watches = self._ted.watches
        self._review_lock = RLock()
        self._maintenance = MaintenanceScheduler(self._ted)
        self._tree_builder = BackgroundTreeBuilder(lambda: ted.state.snapshot.engine, precompute)

    @property
    def _snapshot(self) -> Snapshot:
        self._apply_due_maintenance()
        return self._ted.state.snapshot

    @property
    def version(self) -> int:
        return self._snapshot.version

    @property
    def network(self) -> Network:
        """The network with its overrides. The planners also get the reported state from it."""
        snapshot = self._snapshot
        network = attach_reported_network(
            snapshot.network, snapshot.reported_network, self._network
        )
        if self._node_keys and not network.node_keys:
            network = attach_node_keys(network, self._node_keys.keys)
        self._network = network
        return network

    @property
    def kernel(self) -> str:
        return self._snapshot.kernel

    def precompute(self) -> None:
        """Build or repair now the trees that would otherwise wait for their next use."""
        while not self._snapshot.precompute(0.2):
            pass  # Short slices let Ctrl-C interrupt it.

    def route(
        self, src: Hashable = None, dst: Hashable = None, **options: Unpack[RouteOptions]
    ) -> Answer:
        """Find a path that meets the constraints."""
        request: Any = options  # The general dispatch would slow the commonest call.
        request["src"], request["dst"] = src, dst
        if node_keys := self._node_keys:
            node_keys.convert_request(request)
        if self._maintenance.has_windows or self._tree_builder.is_waiting:
            self._begin_call()
        snapshot = self._ted.state.snapshot
        answer: Answer | None = (
            None if snapshot.uses_reference_engine else snapshot.fast_path.answer("route", request)
        )
        if answer is None:
            return self._convert_result(self._handlers.route(request, _UNLIMITED_BUDGET))
        return node_keys.convert_fast_answer(answer) if node_keys else answer

    def answer(self, request: Mapping[str, Any]) -> Answer:
        """Like `route`, with all options in one map."""
        self._begin_call()
        request = self._convert_options(fields.read_mapping("a request", request))
        return self._convert_result(self._handlers.route(request, _UNLIMITED_BUDGET))

    def route_arrays(
        self,
        src: ArrayLike,
        dst: ArrayLike,
        *,
        bounds: Mapping[str, ArrayLike] | None = None,
        **options: Any,
    ) -> Batch:
        """Answer one request per row. A single value stands for every row.

        An integer is an index in `network.nodes`, unless the network has integers as nodes. An
        infinite bound means none.
        """
        self._begin_call()
        return route_arrays(
            self._ted.state.snapshot, src, dst, bounds or {}, options, self._node_keys
        )

    def compute_distances(  # type: ignore[override]
        self,
        sources: Iterable[Hashable] | None = None,
        destinations: Iterable[Hashable] | None = None,
        metric: str | None = None,
        **options: Unpack[DistanceOptions],
    ) -> Floats:
        """Return an array of least totals: a row per source, and infinity where there is no path.

        An absent list means every node. The limit is 500 million entries.
        """
        request = {
            "sources": to_list(sources),
            "destinations": to_list(destinations),
            "metric": metric,
            **options,
        }
        self._apply_due_maintenance()
        request = self._convert_options(request)
        return compute_distance_matrix(self._ted.state.snapshot, request, _UNLIMITED_BUDGET)

    def watch(
        self,
        src: Hashable,
        dst: Hashable,
        on_change: Callable[[int, Answer], None],
        **options: Unpack[PathOptions],
    ) -> Watched:
        """`route`, and call `on_change(watch, answer)` when the route breaks or one appears.

        The result has `watch`, an id, and `answer`. The thread that made the change does the call.
        """
        if not callable(on_change):
            raise NmmcpError(f"on_change must be a function, not {format_value(on_change)}")
        request = deepcopy(self._convert_options({**options, "src": src, "dst": dst}))

        def notify(watch_id: int, answer: Answer) -> None:
            on_change(watch_id, self._convert_result(answer))

        self._begin_call()
        with self._review_lock:
            watch, answer = self._watches.prepare(request, notify, _UNLIMITED_BUDGET)
            self._watches.add(watch)
        return {"watch": watch.id, "answer": self._convert_result(answer)}

    def unwatch(self, watch: int) -> None:
        if not self._watches.remove(fields.read_integer("watch", watch)):
            raise build_unknown_name_error("watch", watch, ())

    def _execute_call(self, method: str, options: Mapping[str, Any]) -> Any:
        kind = get_method_kind(method)
        if not hasattr(Methods, method):
            advice = f"use Router.{method}" if kind.in_library else "it needs a daemon"
            raise NmmcpError(f"a Router cannot call {method}; {advice}", ErrorCode.UNKNOWN_METHOD)
        self._begin_call()
        options = self._convert_options(options)
        if kind.is_study:
            state = self._handlers.ted.state
            require_version(state.snapshot, options)
            subject = StateSubject(state, state.snapshot.version)
            return self._convert_result(run_study(subject, method, options))
        result = self._handlers.bind(method, options)(_UNLIMITED_BUDGET)
        if kind.writes:
            self._process_changes()
        return self._convert_result(result)

    def _convert_options(self, options: Mapping[str, Any]) -> Any:
        return self._node_keys.convert_options(options) if self._node_keys else options

    def _convert_result[Result](self, result: Result) -> Result:
        return self._node_keys.convert_result(result) if self._node_keys else result

    def _begin_call(self) -> None:
        self._apply_due_maintenance()
        if self._tree_builder.is_waiting:
            self._tree_builder.count_call()

    def _process_changes(self) -> None:
        with self._review_lock:
            self._reoptimizer.run_until_stable(_UNLIMITED_BUDGET)
            self._watches.check_marked(_UNLIMITED_BUDGET, allows_long_searches=True)

    def _apply_due_maintenance(self) -> None:
        if self._maintenance.has_windows and self._maintenance.has_work():
            with self._review_lock:
                self._maintenance.apply_due()
                self._process_changes()
