"""The journal paper's four classes of service, and their hop limits."""

from collections.abc import Iterable
from dataclasses import replace
from math import inf
from typing import NamedTuple

from nmmcp.network.demands import Demand


class Service(NamedTuple):
    share: float
    """The fraction of a split demand that belongs to this service."""
    extra_hops: float
    """The hop limit minus the network's diameter."""


SERVICES = {
    "video": Service(0.1, 0),
    "premium": Service(0.25, 1),
    "voice": Service(0.4, 0),
    "data": Service(0.25, inf),
}


def get_extra_hops(demand: Demand) -> float:
    service = SERVICES.get((demand.service or "").casefold())
    return service.extra_hops if service else inf


def split_into_services(demands: Iterable[Demand]) -> list[Demand]:
    """Replace each demand that has no service with one per service, all with its id."""
    parts = []
    for demand in demands:
        if demand.service is None:
            parts += [
                replace(demand, service=name, bandwidth=demand.bandwidth * service.share)
                for name, service in SERVICES.items()
            ]
        else:
            parts.append(demand)
    return parts
