"""The metric that ranks paths when a request names none: the IGP's, as a router would use."""

from collections.abc import Iterator
from dataclasses import replace

from nmmcp.engine.query import UNBOUNDED
from nmmcp.network.model import HOPS
from nmmcp.routing.request import Request
from nmmcp.routing.snapshot import Snapshot


def list_default_objectives(snapshot: Snapshot) -> list[str]:
    """Return the metrics to try in turn. Hops serve where links without igp are needed."""
    if "igp" not in snapshot.metric_numbers:
        return [HOPS]
    return ["igp", HOPS] if "igp" in snapshot.missing_metric_counts else ["igp"]


def rank_request(snapshot: Snapshot, request: Request, metric: str) -> Request:
    """Return `request` with the objective `metric`, unless it has an objective of its own."""
    query = request.query
    if query.objectives:
        return request
    if request.avoidance:  # A link without igp may be the only way around an avoided element.
        metric = list_default_objectives(snapshot)[-1]
    limits = {snapshot.metric_numbers[metric]: UNBOUNDED}
    if request.bounds or request.at_least:  # Otherwise `query` has hops as a placeholder.
        limits.update(zip(query.metrics, query.limits, strict=True))
    query = query._replace(metrics=[*limits], limits=[*limits.values()], objectives=1)
    return replace(request, query=query)


def iter_ranked_requests(snapshot: Snapshot, request: Request) -> Iterator[Request]:
    """Yield the forms of `request` to try in turn. The last allows every path that it allows."""
    if request.query.objectives:
        yield request
    else:
        for metric in list_default_objectives(snapshot):
            yield rank_request(snapshot, request, metric)
