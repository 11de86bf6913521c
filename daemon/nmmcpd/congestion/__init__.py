"""The control loop that relieves congestion with tactical policies.

`loop` runs the rounds, and the core's `tactical_installer` applies their changes. The controller
runs in a child process: see `child` and `process`.
"""
