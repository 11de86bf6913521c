"""Minimises one goal at a time, by column generation, branch and bound, and local search.

Invariant: after admission, no solution rejects more bandwidth of any priority than the first did.
"""
