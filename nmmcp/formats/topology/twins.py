"""Pairs the two directions of a circuit, for files that list each direction separately."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence

from nmmcp.errors import format_value
from nmmcp.formats.topology.links import LinkFields
from nmmcp.network.builder import LinkNamer

type _LinkPair = tuple[LinkFields, LinkFields]


def assign_twins(links: Sequence[LinkFields], circuit_ids: Mapping[int, object]) -> None:
    """Make twins of the opposite links of each circuit. `circuit_ids` is by link index."""
    circuits = (circuit_ids.get(index) for index in range(len(links)))
    for first, second in _iter_opposite_pairs(zip(links, circuits, strict=True)):
        first["twin"] = second.get("id")
        second["twin"] = first.get("id")


def pair_listed_directions(
    links: Sequence[LinkFields],
    add_note: Callable[[str], None],
    circuit_ids: Mapping[int, object] | None = None,
    *,
    is_multigraph: bool = False,
) -> None:
    """Make one circuit of each two duplex `links` that are its two directions.

    Opposite links are separate circuits only if the file distinguishes them: by `circuit_ids`,
    which is by link index, by their own ids, or by declaring a multigraph. Their own ids do not
    count if every link is listed both ways, since such a file has an entry for each interface.
    """
    end_counts = Counter((link.get("src"), link.get("dst")) for link in links if link.get("duplex"))
    mirrored_ends = {
        (src, dst) for src, dst in end_counts if src != dst and (dst, src) in end_counts
    }
    if not mirrored_ends:
        return
    is_per_interface = all(
        count == end_counts[dst, src] for (src, dst), count in end_counts.items()
    )

    def identify_circuit(index: int) -> Hashable:
        if circuit_ids and index in circuit_ids:
            return str(circuit_ids[index])
        if is_multigraph:
            return index
        return None if is_per_interface else links[index].get("id")

    pairs = list(
        _iter_opposite_pairs(
            (link, identify_circuit(index))
            for index, link in enumerate(links)
            if link.get("duplex") and (link.get("src"), link.get("dst")) in mirrored_ends
            if "twin" not in link
        )
    )
    namer = LinkNamer({link["id"] for link in links if "id" in link})
    for first, second in pairs:
        _join_directions(first, second, namer)
    if pairs:
        ends = " and ".join(format_value(pairs[0][0].get(end)) for end in ("src", "dst"))
        add_note(
            f"took {len(pairs)} pair(s) of opposite entries as the two directions of one circuit "
            f"(first between {ends}); list parallel circuits in the same direction"
        )


def _iter_opposite_pairs(links: Iterable[tuple[LinkFields, object]]) -> Iterator[_LinkPair]:
    """Yield the opposite links of each circuit. Parallel links are paired in file order."""
    unpaired: defaultdict[tuple[object, ...], deque[LinkFields]] = defaultdict(deque)
    for link, circuit in links:
        src = link.get("src")
        dst = link.get("dst")
        if candidates := unpaired.get((dst, src, circuit)):
            yield candidates.popleft(), link
        else:
            unpaired[src, dst, circuit].append(link)


def _join_directions(first: LinkFields, second: LinkFields, namer: LinkNamer) -> None:
    if "id" in first and first["id"] == second.get("id"):
        second["id"] = namer.generate_id(f"{first['id']}:rev")
    for link in (first, second):
        if "id" not in link:
            link["id"] = namer.generate_id(f"{link.get('src')}->{link.get('dst')}")
    # Each entry described both directions, so its failure state and risks apply to both.
    shared: LinkFields = {"duplex": False}
    if not (first.get("up", True) and second.get("up", True)):
        shared["up"] = False
    if first.get("drained") or second.get("drained"):
        shared["drained"] = True
    if (first_srlgs := first.get("srlgs", [])) != (second_srlgs := second.get("srlgs", [])):
        shared["srlgs"] = [*first_srlgs, *second_srlgs]
    first.update(shared, twin=second["id"])
    second.update(shared, twin=first["id"])
