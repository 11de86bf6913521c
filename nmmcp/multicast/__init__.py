"""Splits multicast flows over trees. docs/reference/multicast.md defines the model.

Invariants: a flow is admitted in full or rejected; every solution respects link capacities, each
receiver's bounds and `max_paths`; a run that does not time out is deterministic for a given seed.
"""

from nmmcp.multicast.planner import plan_multicast
from nmmcp.planning.results import MulticastPlan

__all__ = ["MulticastPlan", "plan_multicast"]
