"""The newest finished plan, and the calls that use it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import msgpack

from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.ted.database import Ted
from nmmcp.ted.planned import ServedPlan, apply_served_plan, require_same_demands
from nmmcp.ted.rollout import TargetPeriod, delete_rollout, get_rollout
from nmmcp.ted.state import State
from nmmcp.ted.transaction import Transaction
from nmmcp.ted.writes import Result, Write
from nmmcpd.core.rollouts import FirstSteps, RolloutPlan, Rollouts, describe_rollout, start_rollout


@dataclass(frozen=True)
class FinishedPlan:
    packed: bytes
    """The whole plan as MessagePack. It may be large, so it is forwarded without decoding."""
    summary: Mapping[str, Any]
    chosen: ServedPlan
    input_state: State
    finished_at: float

    @property
    def window_starts(self) -> dict[str, datetime]:
        """The start of each maintenance window that the plan allows for, by name."""
        starts = self.summary.get("window_starts", {})
        return {name: datetime.fromisoformat(start) for name, start in starts.items()}


def build_served_plan(solution: Mapping[str, Any], state: State) -> ServedPlan:
    """Serve `solution`, or its first period if it has periods."""
    current = select_current_routing(solution)
    routes = current["policies"] if "policies" in current else current["routes"]
    return ServedPlan(routes, state, current.get("loads"))


def select_current_routing(solution: Mapping[str, Any]) -> Mapping[str, Any]:
    """The first period is the present one, since the daemon replans when it ends."""
    routings: list[Mapping[str, Any]] = solution.get("periods") or [solution]
    return routings[0]


class Plans:
    def __init__(self, ted: Ted) -> None:
        self.newest: FinishedPlan | None = None
        self.error: str | None = None
        self.on_stale: Callable[[], None] = lambda: None
        self.on_change: Callable[[], None] = lambda: None
        """Called when there is a new plan, or new settings."""
        self.rollouts = Rollouts()
        self._ted = ted

    def get_status(self) -> dict[str, object]:
        plan = self.newest
        status: dict[str, object] = {"version": plan and plan.chosen.version, "error": self.error}
        if rollout := describe_rollout(self._ted.state, plan.window_starts if plan else {}):
            status["rollout"] = rollout
        return status

    def build_apply_write(
        self,
        solution: int | None = None,
        if_version: int | None = None,
        dry_run: bool | None = None,
        force: bool | None = None,
        replans_if_stale: bool = True,
    ) -> Write:
        on_stale = self.on_stale if replans_if_stale else lambda: None
        application = _Application(self, solution, bool(dry_run), bool(force), on_stale)
        return Write(
            application.apply,
            if_version,
            dry_run,
            force=force,
            is_guarded=True,
            prepare=application.prepare,
        )


@dataclass
class _Application:
    """One call of `apply_plan`. `prepare` does the slow work, without the write lock."""

    plans: Plans
    solution_index: int | None
    is_dry_run: bool
    is_forced: bool
    on_stale: Callable[[], None]
    _served: ServedPlan | None = None
    _first_steps: FirstSteps | None = None

    def prepare(self, state: State) -> None:
        plan = self.plans.newest
        if plan is None:
            raise NmmcpError(
                "there is no plan yet; set demands, and wait for one", ErrorCode.CONFLICT
            )
        index = plan.summary["chosen"] if self.solution_index is None else self.solution_index
        if index >= (solution_count := len(plan.summary["solutions"])):
            raise NmmcpError(f"solution must be from 0 to {solution_count - 1}, not {index}")
        self._served = plan.chosen
        self._first_steps = None
        is_sr = plan.summary["method"] == "sr"
        if not is_sr and index == plan.summary["chosen"]:
            return
        solution = msgpack.unpackb(plan.packed)["solutions"][index]
        self._served = build_served_plan(solution, plan.input_state)
        if is_sr:
            with self._report_staleness():
                require_same_demands(self._served, state.demands)
                self._first_steps = self.plans.rollouts.find_first_steps(
                    state, _build_rollout_plan(plan, solution), self.is_forced
                )

    def apply(self, transaction: Transaction) -> Result:
        assert self._served is not None
        with self._report_staleness():
            require_same_demands(self._served, transaction.demands)
            first = self._first_steps
            if first and get_rollout(transaction.records) != first.previous:
                self.prepare(transaction.before)  # The previous rollout has advanced meanwhile.
                first = self._first_steps
            if first:
                return start_rollout(transaction, first, self.is_dry_run)
            delete_rollout(transaction.records)
            return apply_served_plan(transaction, self._served)

    @contextmanager
    def _report_staleness(self) -> Iterator[None]:
        try:
            yield
        except NmmcpError:
            self.on_stale()
            raise


def _build_rollout_plan(plan: FinishedPlan, solution: Mapping[str, Any]) -> RolloutPlan:
    finished_at = datetime.fromtimestamp(plan.finished_at, UTC)
    periods = [
        TargetPeriod(
            datetime.fromisoformat(period["start"]) if "start" in period else finished_at,
            {policy["demand"]: policy["segments"] for policy in period["policies"]},
            period["max_utilisation"],
            tuple(period.get("maintenance", ())),
        )
        for period in solution.get("periods") or [solution]
    ]
    return RolloutPlan(plan.chosen.version, periods, plan.window_starts)
