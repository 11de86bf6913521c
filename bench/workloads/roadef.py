"""Instances of the EURO/ROADEF 2026 challenge, and their conversion to nmmcp's documents."""

import csv
import gzip
import json
from pathlib import Path
from random import Random
from typing import Any

import msgspec

_BITS_PER_UNIT = 1e6


class Instance(msgspec.Struct, frozen=True):
    """The contents of the challenge's three files."""

    net: dict[str, Any]
    tm: dict[str, Any]
    scenario: dict[str, Any]


class Identifiers(msgspec.Struct, frozen=True):
    """The ids in nmmcp's documents, by the challenge's ids."""

    nodes: dict[int, str]
    links: dict[int, str]
    demands: dict[int, str]


class Documents(msgspec.Struct, frozen=True):
    topology: dict[str, Any]
    demands: dict[str, Any]
    schedule: dict[str, Any]
    identifiers: Identifiers


def list_instances(directory: Path) -> list[str]:
    paths = directory.glob("*-net.json.gz")
    return sorted(path.name.removesuffix("-net.json.gz") for path in paths)


def load_instance(directory: Path, name: str) -> Instance:
    contents = {
        kind: json.loads(gzip.decompress((directory / f"{name}-{kind}.json.gz").read_bytes()))
        for kind in ("net", "tm", "scenario")
    }
    return Instance(**contents)


def load_best_known(directory: Path) -> dict[str, list[float]]:
    """Return the best published utilisations, in descending order, by instance name."""
    with (directory / "best-known-loads.csv").open(newline="") as file:
        _header, *rows = csv.reader(file)
    return {name: [float(cell) for cell in cells if cell] for name, _team, *cells in rows}


def generate_instance(node_count: int, seed: int = 0) -> Instance:
    """Return a ring with chords and two time slots. One link is down in the second slot."""
    random = Random(seed)
    pairs = [
        (node, (node + offset) % node_count)
        for node in range(node_count)
        for offset in (1, -1, 2, -2)
    ]
    links = [
        {
            "id": index,
            "from": src,
            "to": dst,
            "metric": random.randint(1, 3),
            "capacity": random.choice([100, 200]),
        }
        for index, (src, dst) in enumerate(pairs)
    ]
    demands = [
        {"s": src, "t": dst, "v": [random.uniform(5, 40), random.uniform(5, 40)]}
        for src, dst in (random.sample(range(node_count), 2) for _ in range(3 * node_count))
    ]
    return Instance(
        net={"nodes": [{"id": node} for node in range(node_count)], "links": links},
        tm={"num_time_slots": 2, "demands": demands},
        scenario={
            "max_segments": 4,
            "budget": [{"t": 1, "value": 7}],
            "interventions": [{"t": 1, "links": [0]}],
        },
    )


def convert_instance(instance: Instance, seed: int | None = None) -> Documents:
    """With a `seed`, shuffle the ids and the order of the nodes, links and demands."""
    random = Random(seed)

    def reorder[T](items: list[T]) -> list[T]:
        return items if seed is None else random.sample(items, len(items))

    def assign_ids(prefix: str, ids: list[int]) -> dict[int, str]:
        return {old: f"{prefix}{new}" for old, new in zip(ids, reorder(ids), strict=True)}

    identifiers = Identifiers(
        nodes=assign_ids("v", [node["id"] for node in instance.net["nodes"]]),
        links=assign_ids("l", [link["id"] for link in instance.net["links"]]),
        demands=assign_ids("d", list(range(len(instance.tm["demands"])))),
    )
    nodes = [{"id": node_id} for node_id in identifiers.nodes.values()]
    links = [
        {
            "id": identifiers.links[link["id"]],
            "src": identifiers.nodes[link["from"]],
            "dst": identifiers.nodes[link["to"]],
            "capacity": link["capacity"] * _BITS_PER_UNIT,
            "metrics": {"igp": link["metric"]},
        }
        for link in instance.net["links"]
    ]
    demands = [
        {
            "id": identifiers.demands[index],
            "src": identifiers.nodes[demand["s"]],
            "dst": identifiers.nodes[demand["t"]],
            "bandwidth": [volume * _BITS_PER_UNIT for volume in demand["v"]],
        }
        for index, demand in enumerate(instance.tm["demands"])
    ]
    periods: list[dict[str, Any]] = [{} for _ in range(instance.tm["num_time_slots"])]
    for intervention in instance.scenario["interventions"]:
        links_down = periods[intervention["t"]].setdefault("links_down", [])
        links_down.extend(identifiers.links[link] for link in intervention["links"])
    for budget in instance.scenario["budget"]:
        periods[budget["t"]]["max_changes"] = budget["value"]
    return Documents(
        topology={"format": "nmmcp-topology/1", "nodes": reorder(nodes), "links": reorder(links)},
        demands={"format": "nmmcp-demands/1", "demands": reorder(demands)},
        schedule={"format": "nmmcp-schedule/1", "periods": periods},
        identifiers=identifiers,
    )
