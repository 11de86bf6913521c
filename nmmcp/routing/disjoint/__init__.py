"""Searches for paths that share no link or LAN, and optionally no node or SRLG.

`group.disjoint_routes` runs the kernel's branch and bound. `search.BranchAndBound` is the only
other one, for what the kernel does not support: segment lists, refused paths and `at_least`.
Paths may always share a node that is an end or a waypoint of each of them.
"""
