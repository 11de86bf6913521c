"""Runs a study by its method's name. The command line, `Router` and the daemon all call this."""

from collections.abc import Callable
from typing import Any

from nmmcp.api.parameters import Options, read_options
from nmmcp.errors import NmmcpError
from nmmcp.planning.capacity import plan_capacity
from nmmcp.planning.failures import analyse_failures
from nmmcp.planning.measured import has_measured_demands
from nmmcp.planning.policy_capacity import plan_state_capacity
from nmmcp.planning.policy_failures import analyse_state_failures
from nmmcp.planning.run import Progress
from nmmcp.planning.subjects import StateSubject, Subject
from nmmcp.planning.what_if import predict_state_changes, what_if

_CALL_OPTIONS = ("min_version", "budget_ms", "measured")
_TOPOLOGY_STUDIES: dict[str, Callable[..., Any]] = {
    "analyse_failures": analyse_failures,
    "simulate_changes": what_if,
    "plan_capacity": plan_capacity,
}
_STATE_STUDIES: dict[str, Callable[..., Any]] = {
    "analyse_failures": analyse_state_failures,
    "simulate_changes": predict_state_changes,
    "plan_capacity": plan_state_capacity,
}


def run_study(
    subject: Subject,
    method: str,
    options: Options,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    stop: Callable[[], bool] | None = None,
) -> Any:
    """Validate the `options` of `method`, and return its result for `subject`.

    `stop` returns true when a search for policies should return its best result so far.
    """
    values = read_options(method, options)
    is_measured = isinstance(subject, StateSubject) and has_measured_demands(subject.state)
    if values["measured"] and not is_measured:
        raise NmmcpError("measured needs a running daemon, since only that has traffic samples")
    keywords = {
        name: value
        for name, value in values.items()
        if options.get(name) is not None and name not in _CALL_OPTIONS
    }
    if method != "simulate_changes":
        keywords |= {"workers": workers, "scheduler": scheduler, "progress": progress}
    if method == "plan_capacity":
        keywords["stop"] = stop
    if isinstance(subject, StateSubject):
        return _STATE_STUDIES[method](subject, **keywords) | {"version": subject.version}
    if subject.routes is not None:
        keywords["routes"] = subject.routes
    return _TOPOLOGY_STUDIES[method](subject.network, subject.demands, **keywords)
