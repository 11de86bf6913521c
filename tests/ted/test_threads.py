"""Concurrent searches, precomputation and updates. It also runs under ThreadSanitizer."""

import random
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import cases
import networkx
import pytest

import nmmcp

SIDE, UPDATES = 9, 40


def generate_metrics(rng):
    delay = rng.randint(1, 30)
    return {"delay": delay, "cost": 31 - delay}


@pytest.mark.parametrize("tree_memory_mb", [0.01, 10], ids=["evicting", "roomy"])
def test_searches_precomputing_and_updates_at_once_give_each_versions_answers(tree_memory_mb):
    rng = random.Random(1)
    grid = networkx.convert_node_labels_to_integers(networkx.grid_2d_graph(SIDE, SIDE))
    links = [(str(a), str(b), generate_metrics(rng)) for a, b in grid.to_directed().edges]
    nodes = [str(node) for node in grid]
    network = nmmcp.from_document(cases.build_document(links))
    router = nmmcp.Router(
        network, kernel="compiled", precompute=False, tree_memory_mb=tree_memory_mb
    )
    networks, done = {router.version: network}, Event()

    def search(seed):
        rng, answers = random.Random(seed), []
        while not done.is_set() or len(answers) < 20:
            src, dst = rng.sample(nodes, 2)
            answers.append((src, dst, router.route(src, dst, minimize="delay", budget_ms=60_000)))
            router.route(src, dst, minimize="cost", bounds={"delay": 90})
            router.route_arrays(rng.sample(nodes, 20), dst, bounds={"delay": 90, "cost": 90})
            router.pareto(src, dst, metrics=["delay", "cost"], budget_ms=2)
            router.paths(src, dst, count=2, budget_ms=2)
        return answers

    def precompute():
        while not done.wait(0.001):
            router.precompute()

    with ThreadPoolExecutor(6) as pool:
        searches = [pool.submit(search, seed) for seed in range(4)]
        precomputing = [pool.submit(precompute) for _ in range(2)]
        try:
            for number in range(UPDATES):
                src, dst = rng.sample(nodes, 2)
                added = {"op": "add_link", "src": src, "dst": dst}
                changed = {"op": "set_link", "id": str(rng.randrange(len(links)))}
                router.update(
                    [(changed if number % 5 else added) | {"metrics": generate_metrics(rng)}]
                )
                networks[router.version] = router.network
                done.wait(0.01)
        finally:
            done.set()
    for future in precomputing:
        future.result()

    graphs = {
        version: networkx.MultiDiGraph(
            (link.src, link.dst, dict(link.metrics)) for link in version_network.links.values()
        )
        for version, version_network in networks.items()
    }
    answers = [answer for future in searches for answer in future.result()]
    assert len({answer["version"] for *_, answer in answers}) > 1
    for src, dst, answer in answers:
        least = networkx.dijkstra_path_length(graphs[answer["version"]], src, dst, "delay")
        assert answer["path"]["metrics"]["delay"] == least
