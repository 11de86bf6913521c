"""The service: takes calls and reports, and produces results and events.

Invariants: it imports no adapter; only the stores do I/O; a version is published only after its
store has saved it, unless it reports a network event that must apply.
"""
