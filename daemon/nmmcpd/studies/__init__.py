"""Runs studies in child processes, on a copy of the state.

Invariants: a study changes nothing; its process is killed when its caller leaves or its time ends.
"""
