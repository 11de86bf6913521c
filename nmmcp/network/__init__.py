"""The network model, with its validation, units, versioned edits and operator overrides.

Invariants: a `Network` is immutable, and successive versions share their unchanged entries. Links
are directed, both ends of a link are nodes of its network, and twins name each other. Quantities
are finite and non-negative, in microseconds, bit/s or fractions. Every network that is read from
input is validated by `NetworkBuilder`. The package's imports have no cycles.
"""
