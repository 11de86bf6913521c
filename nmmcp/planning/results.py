"""The result types of multicast plans: plain JSON, with rates in bit/s."""

from typing import Literal, TypedDict


class Subflow(TypedDict):
    demand: str
    bandwidth: float
    links: list[str]
    """In topological order from the source."""


class MulticastSolution(TypedDict):
    objectives: list[float | None]
    """All eleven objectives. The delay objectives are None if a link in use has no delay."""
    trees: list[Subflow]
    rejected: dict[str, float]


class MulticastPlan(TypedDict):
    method: str
    status: Literal["found", "infeasible", "unknown"]
    chosen: int
    solutions: list[MulticastSolution]
    minimized: list[str]
    proved: list[str]
    """The objectives whose minimum on the front is proved optimal."""
    complete: bool
    warnings: list[str]
