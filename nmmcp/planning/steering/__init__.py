"""The search for segment lists that steer demands off congested links, compiled with numba.

A problem has periods, each with a set of down links and a volume for each demand. A cell is a
(period, link) pair. A segment list is an array of steps, padded with `NO_STEP`: a step is a node,
or the node count plus a link for an adjacency segment. The direct list, whose only step is the
destination, means that the demand has no policy.

Reading order: route_table and problem (the inputs), lists and routing (the state), pricing and
list_search (the best list for one demand), rerouting and moves (one move), chains, annealing and
optimiser (the search over periods). greedy_moves is the search for few policies, and failure_loads
and reconvergence follow all single failures.

Importing a module of this package imports numba, so other packages import them lazily.
"""
