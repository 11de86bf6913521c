"""Runs the offline planner in a child process.

Invariants: only the leader plans; a failed run leaves the previous plan in service.
"""
