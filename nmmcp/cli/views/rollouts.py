"""The steps of an applied plan, and its progress."""

from collections.abc import Iterator, Mapping
from typing import Any

from nmmcp.cli.terminal import format_count, format_table

_MAX_CHANGES_PER_STEP = 5
_MAX_STEPS = 20


def format_steps(result: Mapping[str, Any]) -> Iterator[str]:
    """Format the `steps` in the result of `apply_plan`."""
    steps = result.get("steps", [])
    for number, step in enumerate(steps[:_MAX_STEPS], 1):
        yield f"step {number}: {format_count(len(step), 'change')}"
        for change in step[:_MAX_CHANGES_PER_STEP]:
            targets = (entry.get("node") or f"link {entry['link']}" for entry in change["segments"])
            yield f"  {change['demand']}: {' > '.join(targets) or 'the IGP'}"
    if len(steps) > _MAX_STEPS or any(len(step) > _MAX_CHANGES_PER_STEP for step in steps):
        yield "--json lists every step and change"


def format_rollout(rollout: Mapping[str, Any] | None) -> list[str]:
    return ["", *format_table(build_rollout_rows(rollout), text_columns=2)] if rollout else []


def build_rollout_rows(rollout: Mapping[str, Any] | None) -> list[list[str]]:
    """Return the label and text of each line for `plan.rollout` of `status`."""
    if rollout is None:
        return []
    progress = f"{rollout['state']}, for version {rollout['version']}"
    if rollout["period_count"] > 1:
        progress += f"; period {rollout['period']} of 0-{rollout['period_count'] - 1}"
    if rollout["step_count"]:
        progress += f"; step {rollout['step']} of {rollout['step_count']}"
    rows = [["applied plan", progress]]
    if rollout["next_start"]:
        rows.append(["next period", rollout["next_start"]])
    if names := ", ".join(rollout["unconfirmed"]):
        label = "PLAN STALLED" if rollout["state"] == "stalled" else "plan waits"
        rows.append([label, f"the head-ends have not confirmed {names}"])
    if names := ", ".join(rollout["blocked"]):
        rows.append(["PLAN BLOCKED", f"no valid and safe step moves {names}"])
    if names := ", ".join(rollout["unplanned_maintenance"]):
        rows.append(["PLAN OUTDATED", f"run apply-plan again to allow for the maintenance {names}"])
    return rows
