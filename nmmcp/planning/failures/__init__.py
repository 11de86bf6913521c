"""Simulates each single failure, and reports link loads and violated demand bounds.

Invariant: the result does not depend on the number of workers or on where they run.
"""

from nmmcp.api.studies import FailureAnalysis
from nmmcp.planning.failures.analysis import analyse_failures
from nmmcp.planning.outages import KINDS
from nmmcp.planning.routes import load_routes

__all__ = ["KINDS", "FailureAnalysis", "analyse_failures", "load_routes"]
