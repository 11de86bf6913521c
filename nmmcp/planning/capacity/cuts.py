"""The modules that every routing needs, because a link is the only one across a cut."""

from collections.abc import Sequence

import numpy as np
lazy from scipy.sparse import coo_array
lazy from scipy.sparse.csgraph import connected_components

from nmmcp.network.model import Network
from nmmcp.planning.capacity.model import ModuleCounts, UpgradeModel, WorstLoads
from nmmcp.planning.outages import list_single_failures


def compute_minimum_counts(
    network: Network, model: UpgradeModel, kinds: Sequence[str], igp_loads: WorstLoads
) -> ModuleCounts:
    """Return a lower bound on each group's modules.

    A link that is a bridge during its worst failure has at least the IGP's load under any policies.
    """
    node_indices = {node_id: index for index, node_id in enumerate(network.nodes)}
    link_indices = {link_id: index for index, link_id in enumerate(network.links)}
    src = np.array([node_indices[link.src] for link in network.links.values()], np.intp)
    dst = np.array([node_indices[link.dst] for link in network.links.values()], np.intp)
    failed_links = {
        (failure.kind, failure.id): failure.links
        for failure in list_single_failures(network, kinds)
    }
    forced_load = np.zeros_like(igp_loads.load)
    for index, (link, cause) in enumerate(
        zip(model.constraint_links, igp_loads.causes, strict=True)
    ):
        if link.lan or igp_loads.load[index] <= model.target * (link.capacity or 0):
            continue
        removed = [link.id, link.twin or link.id]
        removed += failed_links[cause["kind"], cause["id"]] if cause else ()
        is_kept = np.ones(len(src), bool)
        is_kept[[link_indices[link_id] for link_id in removed]] = False
        graph = coo_array(
            (np.ones(is_kept.sum()), (src[is_kept], dst[is_kept])), shape=(len(node_indices),) * 2
        )
        _, components = connected_components(graph, directed=False)
        if components[node_indices[link.src]] != components[node_indices[link.dst]]:
            forced_load[index] = igp_loads.load[index]
    return model.compute_required_counts(igp_loads._replace(load=forced_load))
