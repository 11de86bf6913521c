"""A typed stub per call. `Router` and both clients inherit them, and implement `_exchange`."""

# mypy: disable-error-code="no-any-return, untyped-decorator"

from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Concatenate, NamedTuple, Protocol, Unpack, cast, overload

from nmmcp.errors import ErrorCode, build_unknown_name_error

# Only annotations use these, so a client starts without importing them.
lazy from nmmcp.api import congestion as c
lazy from nmmcp.api import options as o
lazy from nmmcp.api import results as r
lazy from nmmcp.api import study_options as s
lazy from nmmcp.api import traffic as t
lazy from nmmcp.api.capacity import CapacityPlan
lazy from nmmcp.api.plans import PublishedPlan
lazy from nmmcp.api.series import SeriesMatches
lazy from nmmcp.api.studies import FailureAnalysis, WhatIf

if TYPE_CHECKING:
    from nmmcp.network.demands import Demands
    from nmmcp.network.model import Network

    class _Stub[**P, R](Protocol):
        """Types a method as returning R, or a coroutine of R on an `Awaited` class."""

        @overload
        def __get__(self, obj: Awaited, owner: type) -> Callable[P, Coroutine[Any, Any, R]]: ...
        @overload
        def __get__(self, obj: object, owner: type) -> Callable[P, R]: ...

else:  # These classes have no wire form, and importing them would load numpy.
    Demands = Network = object


class Awaited:
    """Marks a class whose `_exchange` is a coroutine function."""


class Kind(NamedTuple):
    """The properties of a method. As a decorator, it registers a stub in `KINDS`."""

    writes: bool = False
    retried: bool = False
    """Whether it is safe to resend after a lost connection."""
    searches: bool = False
    """Whether it is a read-only path search with a time budget."""
    is_study: bool = False
    """Whether it is a read-only simulation, which a daemon runs in a child process."""
    in_library: bool = False
    """For a method of `DaemonMethods`: whether `Router` has it too, with another signature."""

    def __call__[**P, R](self, stub: Callable[Concatenate[Any, P], R]) -> _Stub[P, R]:
        KINDS[stub.__name__] = self
        return _cast_to_stub(stub)


KINDS: dict[str, Kind] = {}
_read = Kind(retried=True)
_search = Kind(retried=True, searches=True)
_study = Kind(retried=True, is_study=True)
_write = Kind(writes=True)
_subscription = Kind(in_library=True)


def get_method_kind(method: str) -> Kind:
    try:
        return KINDS[method]
    except KeyError, TypeError:
        raise build_unknown_name_error("method", method, KINDS, ErrorCode.UNKNOWN_METHOD) from None


def get_description(method: str) -> str:
    return str(getattr(DaemonMethods, method).__doc__)


def get_result_type(method: str) -> Any:
    return getattr(DaemonMethods, method).__annotations__["return"]


def is_daemon_only(method: str) -> bool:
    return not (hasattr(Methods, method) or KINDS[method].in_library)


def _cast_to_stub[**P, R](stub: Callable[Concatenate[Any, P], R]) -> _Stub[P, R]:
    return cast("_Stub[P, R]", stub)


def to_list(value: Any) -> Any:
    """Convert an iterable to a list. A map or string is unchanged, so validation rejects it."""
    if isinstance(value, Iterable) and not isinstance(value, Mapping | str | bytes):
        return list(value)
    return value


class Methods(ABC):
    """The calls that the library and the daemon share."""

    @abstractmethod
    def _execute_call(self, method: str, options: Mapping[str, Any]) -> Any:
        """Execute one call. The stubs return the result unchanged, since it may be a coroutine."""

    @_cast_to_stub
    def call(self, method: str, /, **options: Any) -> Any:
        """Call any method by name, and return its result."""
        return self._execute_call(method, options)

    @_search
    def route(
        self,
        /,
        src: o.Src | None = None,
        dst: o.Dst | None = None,
        **options: Unpack[o.RouteOptions],
    ) -> r.Answer:
        """Find a path that meets the constraints."""
        return self._execute_call("route", {"src": src, "dst": dst, **options})

    @_search
    def route_many(
        self, requests: o.Requests, **options: Unpack[o.ReadOptions]
    ) -> list[r.Answer | r.Refusal]:
        """Answer many requests from one version. A bad request gets an error in its slot."""
        return self._execute_call("route_many", {"requests": to_list(requests), **options})

    @_search
    def paths(self, /, src: o.Src, dst: o.Dst, **options: Unpack[o.PathsOptions]) -> r.PathsAnswer:
        """Find the best few loop-free paths, in order."""
        return self._execute_call("paths", {"src": src, "dst": dst, **options})

    @_search
    def pareto(
        self, /, src: o.Src, dst: o.Dst, **options: Unpack[o.ParetoOptions]
    ) -> r.PathsAnswer:
        """Find a path for each best trade-off between several metrics."""
        return self._execute_call("pareto", {"src": src, "dst": dst, **options})

    @_search
    def disjoint(
        self, /, src: o.Src, dst: o.Dst, **options: Unpack[o.DisjointOptions]
    ) -> r.PathsAnswer:
        """Find two or more paths, each within the bounds, that share no link, node or SRLG."""
        return self._execute_call("disjoint", {"src": src, "dst": dst, **options})

    @_search
    def tree(self, /, src: o.Src, dsts: o.Dsts, **options: Unpack[o.TreeOptions]) -> r.TreeAnswer:
        """Find a low-cost multicast tree in which each receiver's path is within the bounds."""
        return self._execute_call("tree", {"src": src, "dsts": to_list(dsts), **options})

    @_read
    def compute_distances(
        self,
        sources: o.Sources | None = None,
        destinations: o.Destinations | None = None,
        metric: o.DistanceMetric | None = None,
        **options: Unpack[o.DistanceOptions],
    ) -> list[list[float | None]]:
        """Compute up to 4 million least totals: a row per source, with null for no path."""
        nodes = {"sources": to_list(sources), "destinations": to_list(destinations)}
        return self._execute_call("compute_distances", {**nodes, "metric": metric, **options})

    @_write
    def reserve(
        self,
        /,
        name: o.Name,
        src: o.Src,
        dst: o.Dst | None = None,
        **options: Unpack[o.ReserveOptions],
    ) -> r.Answer:
        """Find a path, or with `dsts` a tree, and hold `bandwidth` on it under a name."""
        return self._execute_call("reserve", {"name": name, "src": src, "dst": dst, **options})

    @_write
    def update_policy(self, /, name: o.Name, **options: Unpack[o.UpdatePolicyOptions]) -> r.Answer:
        """Change the given options of a policy. If no path fits, nothing changes."""
        return self._execute_call("update_policy", {"name": name, **options})

    @_write
    def release(
        self, name: o.Name, dry_run: o.DryRun | None = None, **options: Unpack[o.WriteOptions]
    ) -> r.Updated:
        """End a policy, and free its bandwidth."""
        return self._execute_call("release", {"name": name, "dry_run": dry_run, **options})

    @_read
    def reservations(
        self,
        search: o.Search | None = None,
        state: o.StateFilter | None = None,
        detail: o.ListingDetail | None = None,
        at: o.At | None = None,
        **options: Unpack[o.ReadOptions],
    ) -> list[r.ReservationEntry]:
        """List every policy, or those that match, with its state and current path."""
        return self._execute_call(
            "reservations",
            {"search": search, "state": state, "detail": detail, "at": at, **options},
        )

    @_write
    def reoptimize(
        self,
        name: o.ReoptimizeName | None = None,
        dry_run: o.DryRun | None = None,
        **options: Unpack[o.WriteOptions],
    ) -> r.Reoptimized:
        """Move now to the best paths: one policy, or all that may be moved."""
        return self._execute_call("reoptimize", {"name": name, "dry_run": dry_run, **options})

    @_read
    def history(self, name: o.Name, **options: Unpack[o.ReadOptions]) -> list[r.PolicyEvent]:
        """List the latest changes to a policy's path with their causes, the oldest first."""
        return self._execute_call("history", {"name": name, **options})

    @_read
    def list_events(
        self,
        since: o.Since | None = None,
        until: o.Until | None = None,
        name: o.EventName | None = None,
        **options: Unpack[o.EventOptions],
    ) -> list[r.JournalEvent]:
        """List the journal's changes to the network and to policies, the oldest first."""
        return self._execute_call(
            "list_events", {"since": since, "until": until, "name": name, **options}
        )

    @_read
    def status(self, **options: Unpack[o.StatusOptions]) -> r.Status:
        """Return the network's version, size and metrics, and the kernel in use."""
        return self._execute_call("status", options)

    @_read
    def topology(self, at: o.At | None = None, **options: Unpack[o.ReadOptions]) -> dict[str, Any]:
        """Return the network as a native document."""
        return self._execute_call("topology", {"at": at, **options})

    @_write
    def load(
        self,
        topology: o.Topology | Network,
        dry_run: o.DryRun | None = None,
        **options: Unpack[o.WriteOptions],
    ) -> r.Updated:
        """Replace the whole network."""
        return self._execute_call("load", {"topology": topology, "dry_run": dry_run, **options})

    @_write
    def update(
        self,
        changes: o.Changes,
        if_version: o.IfVersion | None = None,
        dry_run: o.DryRun | None = None,
        detail: o.Detail | None = None,
        force: o.Force | None = None,
        **options: Unpack[o.WriteOptions],
    ) -> r.Updated:
        """Change links and nodes. Either all of the changes are made, or none."""
        flags = {"if_version": if_version, "dry_run": dry_run, "detail": detail, "force": force}
        return self._execute_call("update", {"changes": to_list(changes), **flags, **options})

    @_read
    def overrides(self, **options: Unpack[o.ReadOptions]) -> list[r.Override]:
        """List the fields of links and nodes that operators have pinned."""
        return self._execute_call("overrides", options)

    @_write
    def schedule_maintenance(
        self, /, name: o.MaintenanceName, **options: Unpack[o.MaintenanceOptions]
    ) -> r.MaintenanceScheduled:
        """Drain links, nodes and SRLGs from `start` until `end`."""
        return self._execute_call("schedule_maintenance", {"name": name, **options})

    @_write
    def cancel_maintenance(
        self,
        name: o.MaintenanceName,
        dry_run: o.DryRun | None = None,
        **options: Unpack[o.WriteOptions],
    ) -> r.Updated:
        """End a maintenance window, or delete one that has not started. Other drains stay."""
        return self._execute_call(
            "cancel_maintenance", {"name": name, "dry_run": dry_run, **options}
        )

    @_read
    def list_maintenance(self, **options: Unpack[o.ReadOptions]) -> list[r.Maintenance]:
        """List the scheduled and active maintenance windows, the earliest first."""
        return self._execute_call("list_maintenance", options)

    @_write
    def set_demands(
        self, demands: o.Demands | Demands, **options: Unpack[o.WriteOptions]
    ) -> r.Written:
        """Replace the demands, which `route` can name and a daemon plans for."""
        return self._execute_call("set_demands", {"demands": to_list(demands), **options})

    @_study
    def analyse_failures(self, **options: Unpack[s.FailureOptions]) -> FailureAnalysis:
        """Predict the loads and the policies' paths after each single failure."""
        return self._execute_call("analyse_failures", options)

    @_study
    def simulate_changes(
        self, changes: o.Changes | None = None, **options: Unpack[s.WhatIfOptions]
    ) -> WhatIf:
        """Compare the loads and the policies' paths before and after `changes`."""
        return self._execute_call("simulate_changes", {"changes": to_list(changes), **options})

    @_study
    def plan_capacity(self, **options: Unpack[s.UpgradeOptions]) -> CapacityPlan:
        """Find the cheapest link upgrades that keep the peak within `target_utilisation`."""
        return self._execute_call("plan_capacity", options)

    @_read
    def backup(self, **options: Unpack[o.ReadOptions]) -> r.Backup:
        """Return the whole state of one version, as a document fit for JSON."""
        return self._execute_call("backup", options)

    @_write
    def restore(
        self,
        backup: o.Backup,
        dry_run: o.DryRun | None = None,
        force: o.ForceRestore | None = None,
        **options: Unpack[o.WriteOptions],
    ) -> r.Updated:
        """Replace the whole state with a backup."""
        return self._execute_call(
            "restore", {"backup": backup, "dry_run": dry_run, "force": force, **options}
        )


class DaemonMethods(Methods):
    """Adds the calls that need a daemon, or a connection to one."""

    @_subscription
    def watch(
        self, /, src: o.Src, dst: o.Dst | None = None, **options: Unpack[o.PathOptions]
    ) -> r.Watched:
        """Find a path, and send a new answer whenever it breaks or one becomes possible."""
        return self._execute_call("watch", {"src": src, "dst": dst, **options})

    @_subscription
    def unwatch(self, watch: o.Watch) -> r.Unwatched:
        """End a watch, and discard its unread changes."""
        return self._execute_call("unwatch", {"watch": watch})

    @Kind()
    def subscribe(self, since: o.SinceVersion | None = None) -> r.Subscribed:
        """Send an event for each change to a policy's path, until the connection ends."""
        return self._execute_call("subscribe", {"since": since})

    @_read
    def plan(self, **options: Unpack[o.ReadOptions]) -> PublishedPlan | None:
        """Return the newest finished plan, or nil if there is none."""
        return self._execute_call("plan", options)

    @_write
    def apply_plan(
        self,
        solution: o.Solution | None = None,
        if_version: o.IfVersion | None = None,
        dry_run: o.DryRun | None = None,
        force: o.Force | None = None,
        **options: Unpack[o.WriteOptions],
    ) -> r.Applied:
        """Reserve the LSPs of a solution, in place of those of the plan applied before."""
        flags = {"solution": solution, "if_version": if_version, "dry_run": dry_run, "force": force}
        return self._execute_call("apply_plan", {**flags, **options})

    @_write
    def cancel_plan(self, **options: Unpack[o.WriteOptions]) -> r.Written:
        """Drop the remaining steps and periods of the applied plan. Its policies stay."""
        return self._execute_call("cancel_plan", options)

    @_write
    def report_traffic(
        self,
        time: t.SampleTime | None = None,
        links: t.LinkRates | None = None,
        policies: t.PolicyRates | None = None,
        demands: t.MeasuredDemands | None = None,
        **options: Unpack[t.SampleOptions],
    ) -> t.TrafficReported:
        """Record one sample of measured rates. It makes no version, and is safe to repeat."""
        rates = {"links": links, "policies": policies, "demands": to_list(demands)}
        return self._execute_call("report_traffic", {"time": time, **rates, **options})

    @_read
    def get_traffic(self, **options: Unpack[t.TrafficOptions]) -> t.MeasuredTraffic:
        """Return the latest measured rates, and the measured or estimated matrix."""
        return self._execute_call("get_traffic", options)

    @_read
    def list_series(self, **options: Unpack[o.ReadOptions]) -> SeriesMatches:
        """List Prometheus's series that match no link, and the links that have no series."""
        return self._execute_call("list_series", options)

    @_write
    def mitigate_congestion(
        self,
        dry_run: o.DryRun | None = None,
        if_recommendation: c.IfRecommendation | None = None,
        **options: Unpack[o.WriteOptions],
    ) -> c.Mitigation:
        """Add, move and withdraw tactical policies, in one round on the samples so far."""
        flags = {"dry_run": dry_run, "if_recommendation": if_recommendation}
        return self._execute_call("mitigate_congestion", {**flags, **options})

    @_read
    def get_congestion(self, **options: Unpack[o.ReadOptions]) -> c.Congestion:
        """Return the recommended changes to tactical policies, and those made recently."""
        return self._execute_call("get_congestion", options)

    @_read
    def peers(self, **options: Unpack[o.ReadOptions]) -> list[r.Peer]:
        """List the sessions with routers, and the topology feeds."""
        return self._execute_call("peers", options)

    @_write
    def accept_report(self, **options: Unpack[o.WriteOptions]) -> r.Written:
        """Apply the topology report that `peers` shows as suspect."""
        return self._execute_call("accept_report", options)

    @_write
    def reload_policies(
        self,
        dry_run: o.DryRun | None = None,
        force: o.ForceRelease | None = None,
        text: o.PolicyText | None = None,
        **options: Unpack[o.WriteOptions],
    ) -> r.PoliciesReloaded:
        """Read the policy file again, and make the policies agree with it."""
        return self._execute_call(
            "reload_policies", {"dry_run": dry_run, "force": force, "text": text, **options}
        )

    @_read
    def lsps(self, **options: Unpack[o.ReadOptions]) -> list[r.LspEntry]:
        """List the LSPs that routers have reported over PCEP."""
        return self._execute_call("lsps", options)
