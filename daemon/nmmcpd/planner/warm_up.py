"""Compiles the search of the method sr, or loads it from numba's cache, before the real run.

The first compilation takes about as long as the default time limit. If it counted towards that
limit, the daemon would publish a plan that has had no search.
"""

from collections.abc import Mapping
from typing import Any

from nmmcp.api.plans import PlannedPolicy
from nmmcp.network.document import from_document
from nmmcp.planning import plan
from nmmcp.planning.schedule import Period

_NODE_IDS = "ABCD"
_POLICY: PlannedPolicy = {"demand": "first", "segments": [{"node": "C"}, {"node": "B"}]}
_SCHEDULE = (
    Period(max_changes=8),
    Period(links_drained=("AC",), max_changes=8),
    Period(links_down=("AC",), max_changes=0),
)


def compile_search(options: Mapping[str, Any], has_periods: bool) -> None:
    """Solve a small problem that takes the same code path as a run with `options`."""
    links = [
        {"id": src + dst, "src": src, "dst": dst, "capacity": 10, "metrics": {"igp": 1}}
        for src in _NODE_IDS
        for dst in _NODE_IDS
        if src != dst
    ]
    plan(
        from_document({"nodes": [{"id": node_id} for node_id in _NODE_IDS], "links": links}),
        [{"id": name, "src": "A", "dst": "B", "bandwidth": 7} for name in ("first", "second")],
        method="sr",
        in_place=[_POLICY],
        schedule=_SCHEDULE if has_periods else None,
        survive="link" if options["survive"] else None,
    )
