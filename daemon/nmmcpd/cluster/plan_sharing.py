"""Replicates the leader's newest plan to the followers."""

import hashlib
import json
import zlib
from collections.abc import Sequence
from copy import replace
from typing import Any

import msgpack
import msgspec

from nmmcp.network.demands import encode_demand
from nmmcp.ted.state import State
from nmmcpd.cluster.etcd import Json
from nmmcpd.cluster.log import Record, ReplicatedLog
from nmmcpd.core.plans import FinishedPlan, Plans, build_served_plan


class _PlanInput(msgspec.Struct, array_like=True):
    version: int
    demands_digest: str


class _SharedPlan(msgspec.Struct, array_like=True):
    input: _PlanInput
    packed: bytes
    summary: dict[str, Any]
    finished_at: float


class _PlannerStatus(msgspec.Struct, array_like=True):
    """The data of the plan's record, which is stored as zlib-compressed MessagePack."""

    plan: _SharedPlan | None
    error: str | None


class PlanSharing:
    def __init__(self, log: ReplicatedLog, plans: Plans) -> None:
        self._log = log
        self._plans = plans
        self._loaded_revision = 0
        self.has_unshared_plan = False

    def upload_plan(self, previous: Record, fence: Sequence[Json]) -> None:
        """Replace the record `previous`, if there is a new plan and `fence` holds."""
        if not self.has_unshared_plan:
            return
        self.has_unshared_plan = False
        is_shared = False
        plan = self._plans.newest
        try:
            status = _PlannerStatus(_build_shared_plan(plan) if plan else None, self._plans.error)
            if status.plan or status.error or previous.revision:
                data = zlib.compress(msgspec.msgpack.encode(status))
                is_shared = self._log.put_plan(previous, data, fence)
            else:
                is_shared = True
        finally:
            self.has_unshared_plan |= not is_shared

    def download_plan(self, record: Record, state: State) -> None:
        """Serve the plan in `record`, once `state` has reached the version that it was made for."""
        if record.revision <= self._loaded_revision:
            return
        data = zlib.decompress(self._log.read_data(record))
        status = msgspec.msgpack.decode(data, type=_PlannerStatus)
        if status.plan and status.plan.input.version > state.snapshot.version:
            return
        self._plans.newest = _build_finished_plan(status.plan, state) if status.plan else None
        self._plans.error = status.error
        self._loaded_revision = record.revision


def _build_shared_plan(plan: FinishedPlan) -> _SharedPlan:
    plan_input = _PlanInput(plan.chosen.version, _hash_demands(plan.input_state))
    return _SharedPlan(plan_input, plan.packed, dict(plan.summary), plan.finished_at)


def _build_finished_plan(plan: _SharedPlan, state: State) -> FinishedPlan:
    demands = state.demands if plan.input.demands_digest == _hash_demands(state) else {}
    snapshot = state.snapshot.copy_with_version(plan.input.version)
    input_state = replace(state, snapshot=snapshot, demands=demands)
    result = msgpack.unpackb(plan.packed)
    chosen = build_served_plan(result["solutions"][result["chosen"]], input_state)
    return FinishedPlan(plan.packed, plan.summary, chosen, input_state, plan.finished_at)


def _hash_demands(state: State) -> str:
    digest = hashlib.sha256()
    for demand in state.demands.values():
        digest.update(json.dumps(encode_demand(demand), sort_keys=True).encode())
    return digest.hexdigest()
