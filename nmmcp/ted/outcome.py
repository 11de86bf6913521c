"""What a write has done to the policies, as its result reports it."""

from collections.abc import Iterable, Mapping

from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.policies.model import Policy, PolicyState

_MAX_NAMES_IN_MESSAGE = 5


class StrandedPoliciesError(NmmcpError):
    """A write was refused because it would leave policies with no path."""

    def __init__(self, policy_names: list[str]) -> None:
        listed = ", ".join(map(format_value, policy_names[:_MAX_NAMES_IN_MESSAGE]))
        if (omitted_count := len(policy_names) - _MAX_NAMES_IN_MESSAGE) > 0:
            listed += f" and {omitted_count} more"
        message = f"no path was found for {listed} after this change, so nothing was changed"
        super().__init__(f"{message}; give force (--force) to make it anyway", ErrorCode.CONFLICT)
        self.policy_names = policy_names


def summarize_outcome(
    before: Mapping[str, Policy], after: Mapping[str, Policy], names: Iterable[str]
) -> dict[str, list[str]]:
    """Classify the policies in `names`. `degraded`, `searching` and `released` may be absent."""
    outcome: dict[str, list[str]] = {"moved": [], "down": [], "unprotected": []}
    for name in sorted(names):
        old, new = before.get(name), after.get(name)
        if new is None:
            if old is not None:
                outcome.setdefault("released", []).append(name)
            continue
        if new.links is not None and new.links != (old and old.links):
            outcome["moved"].append(name)
        if new.pending:
            outcome.setdefault("searching", []).append(name)
        elif new.state is PolicyState.DEGRADED:
            if old is None or old.state is not PolicyState.DEGRADED or old.links != new.links:
                outcome.setdefault("degraded", []).append(name)
        elif new.state is PolicyState.DOWN:
            if old is None or old.state is not PolicyState.DOWN:
                outcome["down"].append(name)
        elif new.is_unprotected:
            outcome["unprotected"].append(name)
    return outcome


def list_stranded(
    before: Mapping[str, Policy], after: Mapping[str, Policy], names: Iterable[str]
) -> list[str]:
    """Return those of `names` that had a path, and still exist but have none."""
    return sorted(
        name
        for name in names
        if name in before and before[name].links is not None
        if name in after and after[name].links is None
    )
