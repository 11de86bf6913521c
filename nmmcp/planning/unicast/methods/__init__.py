"""The methods that plan LSPs.

Invariant: given a problem with at least one flow, each returns at least one placement, even after a
timeout.
"""

from nmmcp.planning.unicast.methods import anneal, chebyshev, constraint, min_utilisation

SOLVERS = {
    "mcc": constraint.solve_mcc,
    "mcm": constraint.solve_mcm,
    "chebyshev": chebyshev.solve_chebyshev,
    "anneal": anneal.solve_anneal,
    "min-utilisation": min_utilisation.solve_min_utilisation,
}
