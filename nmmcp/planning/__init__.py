"""Off-line traffic engineering: unicast and capacity plans, failure analysis and what-if studies.

Invariants: the input network and demands are never modified; bandwidths are in bit/s; results are
plain JSON values; a planner that reaches its time limit still returns a valid plan.
"""

from nmmcp.api.plans import Plan
from nmmcp.planning.capacity import plan_capacity
from nmmcp.planning.inputs import with_default_capacity
from nmmcp.planning.options import METHODS
from nmmcp.planning.unicast.planner import plan

__all__ = ["METHODS", "Plan", "plan", "plan_capacity", "with_default_capacity"]
