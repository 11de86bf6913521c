"""Limits that the clients, the options and the planners share. This module imports nothing."""

MAX_SEGMENTS = 8
DEFAULT_TIME_LIMIT_SECONDS = 60
"""The planners' time limit in the commands and the daemon. The function `plan` has none."""
STUDY_BUDGET_MS = 60_000
"""A study's default `budget_ms`."""
MAX_STUDY_BUDGET_MS = 3_600_000
MITIGATION_TIMEOUT_SECONDS = 600
"""The limit on a round of congestion mitigation. The first may have to compile its search."""
