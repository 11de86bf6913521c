"""The paper's eleven objectives, in its order, with their names and formats."""

from collections.abc import Sequence
from typing import NamedTuple

from nmmcp.errors import NmmcpError, build_unknown_name_error
from nmmcp.network import fields
from nmmcp.network.units import format_quantity


class Objective(NamedTuple):
    name: str
    quantity: str

    def format_value(self, value: float | None) -> str:
        if value is None:
            return "-"
        if self.quantity == "utilisation":
            return f"{value:.1%}"
        if self.quantity in ("delay", "bandwidth"):
            return format_quantity(self.quantity, value, 4)
        return f"{value:.0f}" if value == int(value) else f"{value:.2f}"


OBJECTIVES = (
    Objective("max-utilisation", "utilisation"),
    Objective("total-hops", "hops"),
    Objective("mean-hops", "hops"),
    Objective("max-hops", "hops"),
    Objective("hop-variation", "hops"),
    Objective("total-delay", "delay"),
    Objective("mean-delay", "delay"),
    Objective("max-delay", "delay"),
    Objective("delay-variation", "delay"),
    Objective("bandwidth", "bandwidth"),
    Objective("subflows", "subflows"),
)
NAMES = tuple(objective.name for objective in OBJECTIVES)
PEAK, TOTAL_HOPS, MEAN_HOPS, MAX_HOPS, HOP_VARIATION = range(5)
TOTAL_DELAY, MEAN_DELAY, MAX_DELAY, DELAY_VARIATION, BANDWIDTH, SUBFLOWS = range(5, 11)
DELAY_OBJECTIVES = frozenset(range(TOTAL_DELAY, BANDWIDTH))


def read_objectives(objectives: Sequence[str | int]) -> list[int]:
    """Return sorted indices into OBJECTIVES, given names or the paper's numbers 1 to 11."""
    indices = {key: index for index, name in enumerate(NAMES) for key in (name, str(index + 1))}
    for objective in fields.read_collection("objectives", objectives, 100):
        if str(objective) not in indices:
            raise build_unknown_name_error("objective", objective, NAMES)
    if not objectives:
        raise NmmcpError("objectives is empty; name at least one")
    return sorted({indices[str(objective)] for objective in objectives})
