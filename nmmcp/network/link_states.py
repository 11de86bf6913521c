"""The network as it is during a period of a plan."""

from collections.abc import Iterable
from dataclasses import replace

from nmmcp.network.model import Network


def copy_with_link_states(
    network: Network, links_down: Iterable[str], links_drained: Iterable[str]
) -> Network:
    """Ids that `network` lacks are ignored, since a daemon's plan may name a link that is gone."""
    links = dict(network.links)
    for link_id in filter(links.__contains__, links_down):
        links[link_id] = replace(links[link_id], up=False)
    for link_id in filter(links.__contains__, links_drained):
        links[link_id] = replace(links[link_id], drained=True)
    return replace(network, links=links)
