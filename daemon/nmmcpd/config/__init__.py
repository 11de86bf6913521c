"""The daemon's settings, and its topology, demand and policy files.

Invariants: a reload validates every file before it applies any; it applies only what changed in
the files, so it undoes no client's update.
"""
