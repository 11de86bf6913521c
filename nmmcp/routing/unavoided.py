"""Lists the avoided elements that a path uses, with every ECMP branch of its segment list."""

from collections.abc import Sequence

from nmmcp.api.results import Path, Segment, Unavoided
from nmmcp.routing.avoidance import Avoidance
from nmmcp.routing.snapshot import Snapshot
from nmmcp.routing.sr.branches import expand_segments


def list_branch_links(
    snapshot: Snapshot, src: int, links: Sequence[int], segments: Sequence[Segment]
) -> list[int]:
    """Return `links`, and then the links of the other ECMP branches of `segments`."""
    branches = expand_segments(snapshot, snapshot.node_ids[src], segments) if segments else None
    others = map(snapshot.link_numbers.__getitem__, sorted(branches.links) if branches else ())
    return [*dict.fromkeys([*links, *others])]


def set_unavoided(snapshot: Snapshot, avoidance: Avoidance, path: Path) -> None:
    """List in `path` the avoided elements that it, or a branch of its segment list, uses."""
    src = snapshot.node_numbers[path["nodes"][0]]
    path_links = [snapshot.link_numbers[link] for link in path["links"]]
    links = list_branch_links(snapshot, src, path_links, path.get("segments", ()))
    used = avoidance.select_used(snapshot, src, links)
    nodes = dict.fromkeys([src, *map(snapshot.dst.item, links)])
    path["unavoided"] = Unavoided(
        nodes=[snapshot.node_ids[node] for node in nodes if node in used.nodes],
        links=[snapshot.link_ids[link] for link in links if link in used.links],
        srlgs=[*used.links_by_srlg],
    )
