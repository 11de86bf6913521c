"""Bandwidth accounting for LANs, whose links share the interfaces of their routers."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from math import inf
from typing import NamedTuple

from nmmcp.network.model import Link


class Interface(NamedTuple):
    """One direction of a router's attachment to a LAN."""

    lan: str
    node: str
    is_egress: bool


class LinkBandwidth(NamedTuple):
    link_id: str
    capacity: float
    reserved: float
    """The part of `capacity` that is unavailable."""


def get_capacity(link: Link) -> float:
    return inf if link.capacity is None else link.capacity


def get_interfaces(link: Link) -> tuple[Interface, ...]:
    """Return the egress and ingress interfaces of a LAN link, or nothing for another link."""
    if link.lan is None:
        return ()
    return Interface(link.lan, link.src, True), Interface(link.lan, link.dst, False)


def compute_interface_capacities(links: Collection[Link]) -> dict[Interface, float]:
    """An interface's capacity, in both directions, is the greatest among its egress links.

    `links` must contain every link of its LANs.
    """
    maxima: dict[Interface, float] = {}
    for link in links:
        for interface in get_interfaces(link):
            maxima[interface] = max(maxima.get(interface, 0), get_capacity(link))
    return {
        interface: maxima.get(interface._replace(is_egress=True), maximum)
        for interface, maximum in maxima.items()
    }


def compute_interface_loads(
    links: Collection[Link], loads: Mapping[str, float]
) -> dict[Interface, float]:
    totals: dict[Interface, float] = defaultdict(float)
    for link in links:
        for interface in get_interfaces(link):
            totals[interface] += loads[link.id]
    return totals


def compute_lan_bandwidths(
    links: Collection[Link], loads: Mapping[str, float]
) -> Iterator[LinkBandwidth]:
    """Yield each link's bandwidth as limited by its interfaces."""
    capacities = compute_interface_capacities(links)
    totals = compute_interface_loads(links, loads)
    for link in links:
        ends = get_interfaces(link)
        capacity = min([get_capacity(link), *(capacities[end] for end in ends)])
        unavailable = [
            totals[end] - (capacities[end] - capacity) for end in ends if capacities[end] < inf
        ]
        yield LinkBandwidth(link.id, capacity, max([loads[link.id], *unavailable]))
