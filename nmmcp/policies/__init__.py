"""Policies: the types of RFC 9256, their placement on the network, and their life cycle.

Invariants of every published version:

- A link's reserved bandwidth is the sum, over all policies, of the most that any of the policy's
  intended, installed or in-flight paths needs there, plus the LSPs that are not delegated.
- The intended paths alone never exceed a link's capacity.
- An intended path meets every constraint of its policy. Only a metric's bound may be exceeded,
  and `Policy.violations` then lists it.
- A policy is down only after a search has proved that it has no path.

A transaction that changes the network runs no search. It queues the affected policies
(`enforcement`), and later transactions place them by priority (`rerouting`).
"""
