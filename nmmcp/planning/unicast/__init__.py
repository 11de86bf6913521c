"""Assigns a traffic matrix to paths. docs/reference/planner.md defines the model.

Invariants: links, nodes and flows are array indices until `describe` converts them to names; every
planned path is loop-free and meets its demand's bounds.
"""
