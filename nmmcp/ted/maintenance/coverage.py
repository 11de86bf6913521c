"""What maintenance windows cover, for planning ahead of them."""

from collections.abc import Iterable

from nmmcp.network.drains import DrainOwner, Drains
from nmmcp.network.model import Network
from nmmcp.network.overrides import OverridesDraft, apply_overrides
from nmmcp.routing.snapshot import Snapshot
from nmmcp.ted.maintenance.windows import Window, WindowState
from nmmcp.ted.state import State


def find_covered_links(window: Window, snapshot: Snapshot) -> set[str]:
    """Return the directed links that the work in `window` may take down."""
    network = snapshot.network
    link_ids = set(window.links)
    for srlg in window.srlgs:
        link_ids.update(network.srlgs.get(srlg, ()))
    for node_id in filter(network.nodes.__contains__, window.nodes):
        link_ids.update(snapshot.list_incident_links(node_id))
    links = [network.links[link_id] for link_id in link_ids if link_id in network.links]
    return {link.id for link in links} | {link.twin for link in links if link.twin}


def build_network_without_drains(state: State, windows: Iterable[Window]) -> Network:
    """Return the network as it will be once `windows` have ended."""
    active = [window for window in windows if window.state is WindowState.ACTIVE]
    if not active:
        return state.snapshot.network
    reported = state.reported
    overrides = OverridesDraft(state.overrides)
    drains = Drains(overrides, reported.nodes, reported.links)
    for window in active:
        drains.remove_references(DrainOwner("maintenance", window.name))
    return apply_overrides(reported, overrides.entries.freeze())
