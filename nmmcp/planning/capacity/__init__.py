"""Finds the link upgrades, in modules, that keep every load within a target utilisation.

Invariant: every reported load and utilisation comes from the failure analysis.
"""

from nmmcp.planning.capacity.planner import plan_capacity

__all__ = ["plan_capacity"]
