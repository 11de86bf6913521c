"""Failure analysis, against a simulation that lists every path with networkx."""

import json
import random
import socket
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack
from itertools import permutations

import networkx as nx
import pytest
from ecmp_oracle import forward
from peer import wait_until

from nmmcp import NmmcpError, from_document
from nmmcp.formats import load, load_demands
from nmmcp.network.demands import Demand
from nmmcp.planning import plan, workers
from nmmcp.planning.failures import analyse_failures, load_routes


def generate_case(seed, planned):
    rng = random.Random(seed)
    nodes = list("ABCDEF")
    links = [
        {
            **dict(zip(("src", "dst"), rng.sample(nodes, 2), strict=True)),
            "id": f"l{index}",
            "duplex": rng.random() < 0.7,
            "capacity": rng.choice([20, 40, None]),
            "metrics": {
                "igp": rng.random() if planned else rng.randint(1, 2),
                "delay": rng.randint(1, 9),
            },
            "srlgs": rng.sample([1, 2, "duct"], rng.randint(0, 1)),
            "up": rng.random() < 0.95,
        }
        for index in range(11)
    ]
    demands = [
        Demand(src + dst, src, dst, rng.uniform(1, 9), bounds={"delay": rng.randint(6, 22)})
        for src, dst in rng.sample(list(permutations(nodes, 2)), 12)
    ]
    return from_document({"nodes": [{"id": node} for node in nodes], "links": links}), demands


def find_shortest_paths(network, demand, down=()):
    """Return the shortest path by igp within the demand's delay bound, and without the bound."""
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(network.nodes)
    working = [link for link in network.links.values() if link.up and link.id not in down]
    graph.add_edges_from((link.src, link.dst, link.id, {}) for link in working)

    def sum_metric(path, metric):
        return sum(network.links[link].metrics[metric] for link in path)

    edges = nx.all_simple_edge_paths(graph, demand.src, demand.dst)
    paths = sorted(
        ([key for *_, key in path] for path in edges), key=lambda path: sum_metric(path, "igp")
    )
    within = (path for path in paths if sum_metric(path, "delay") <= demand.bounds["delay"])
    return next(within, None), next(iter(paths), None)


def list_failure_causes(link):
    first = link.id.removesuffix(":rev")
    return {("link", first), ("node", link.src), ("node", link.dst)} | {
        ("srlg", srlg) for srlg in link.srlgs
    }


@pytest.mark.parametrize("planned", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_every_failure_matches_brute_force(seed, planned):
    network, demands = generate_case(seed, planned)
    by_id = {demand.id: demand for demand in demands}
    routes = None
    lsps = []
    if planned:
        routes = plan(network, demands, method="min-utilisation")["solutions"][0]["routes"]
        lsps = [(by_id[route["demand"]], route["links"], route["bandwidth"]) for route in routes]
    analysis = analyse_failures(network, demands, routes)
    on_igp = [] if planned else [demand for demand in demands if forward(network, demand)]

    def simulate(cause):
        down = {link.id for link in network.links.values() if cause in list_failure_causes(link)}
        load = Counter()
        violating = set()
        disconnected = set()
        amounts = Counter()
        for _, path, rate in lsps:
            load.update(dict.fromkeys(path, rate * down.isdisjoint(path)))
        igp_traffic = [
            (demand, demand.bandwidth, down.intersection(forward(network, demand).shares))
            for demand in on_igp
        ]
        for demand, path, rate in (lsp for lsp in lsps if down.intersection(lsp[1])):
            full = {
                link.id
                for link in network.links.values()
                if load[link.id] + rate > (link.capacity or 1e9) + 1e-8
            }
            if path := find_shortest_paths(network, demand, down | full)[0]:
                load.update(dict.fromkeys(path, rate))
                amounts["rerouted"] += rate
            else:
                igp_traffic.append((demand, rate, True))
        for demand, rate, is_hit in igp_traffic:
            if cause in {("node", demand.src), ("node", demand.dst)}:
                amounts["ended"] += rate
            elif not (forwarding := forward(network, demand, down=down)):
                amounts["lost"] += rate
                disconnected.add(demand.id)
            else:
                load.update({link: share * rate for link, share in forwarding.shares.items()})
                amounts["rerouted"] += rate * bool(is_hit)
                if is_hit and forwarding.delay > demand.bounds["delay"]:
                    violating.add(demand.id)
        return load, violating, disconnected, amounts

    loads = {None: simulate(None)[0]}
    for outcome in analysis["failures"]:
        cause = outcome["kind"], outcome["id"]
        loads[cause], violating, disconnected, amounts = simulate(cause)
        assert (set(outcome["out_of_bounds"]), set(outcome["disconnected"])) == (
            violating,
            disconnected,
        )
        assert outcome["undecided"] == []
        for amount in ("rerouted", "lost", "ended"):
            assert outcome[amount] == pytest.approx(amounts[amount])
        used = [
            loads[cause][link.id] / link.capacity
            for link in network.links.values()
            if link.capacity
        ]
        assert outcome["max_utilisation"] == pytest.approx(max(used))

    all_causes = {
        cause for link in network.links.values() if link.up for cause in list_failure_causes(link)
    }
    assert loads.keys() - {None} == all_causes
    assert len(analysis["failures"]) == len(all_causes)
    for link in analysis["links"]:
        cause = link["worst_failure"] and tuple(link["worst_failure"].values())
        assert link["load"] == pytest.approx(loads[None][link["id"]])
        assert link["worst_load"] == pytest.approx(max(load[link["id"]] for load in loads.values()))
        assert link["worst_load"] == pytest.approx(loads[cause][link["id"]])


@pytest.fixture(scope="module")
def example(backbone):
    network = load(backbone)
    return network, load_demands(backbone.with_name("demands.json"), network).demands


def test_the_intact_peak_matches_the_plan_and_its_baseline(example, tmp_path):
    result = plan(*example, method="min-utilisation", split_services=True)
    (tmp_path / "plan.json").write_text(json.dumps(result))
    planned = analyse_failures(*example, load_routes(tmp_path / "plan.json"))
    assert planned["max_utilisation"] == pytest.approx(result["solutions"][0]["max_utilisation"])
    assert planned["warnings"] == []
    plain = analyse_failures(*example)
    assert plain["max_utilisation"] == pytest.approx(result["baseline"]["max_utilisation"])
    assert "before any failure: 'voice-lis-waw'" in plain["warnings"][0]


@pytest.mark.parametrize(
    ("demand", "links", "message"),
    [
        ("nobody", ["par-fra"], "not among the routable demands"),
        ("paris-frankfurt", ["gone"], "there is no link 'gone'"),
        ("paris-frankfurt", ["par-fra:rev"], "no working path"),
        ("paris-frankfurt", [], "no working path"),
    ],
)
def test_routes_that_do_not_match_the_inputs_are_rejected(example, demand, links, message):
    with pytest.raises(NmmcpError, match=message):
        analyse_failures(*example, [{"demand": demand, "links": links, "bandwidth": 1.0}])


def test_no_traffic_loads_nothing(example):
    analysis = analyse_failures(example[0], [], kinds=["srlg"])
    assert [(failure["id"], failure["busiest"]) for failure in analysis["failures"]] == [
        (srlg, None) for srlg in (101, 102, 103, 104, 105, 106, 107, 108)
    ]


def test_local_processes_give_the_same_analysis(example):
    assert analyse_failures(*example, workers=2) == analyse_failures(*example, workers=1)


def test_a_real_scheduler_with_two_workers_gives_the_same_analysis(example, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    scheduler_file = tmp_path / "scheduler.json"
    with ExitStack() as stack:

        def start(role, *flags):
            common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            command = [sys.executable, "-P", "-m", f"distributed.cli.dask_{role}", *common, *flags]
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path))
            stack.callback(process.kill)

        start("scheduler", "--port", "0", "--scheduler-file", str(scheduler_file))
        wait_until(
            lambda: scheduler_file.exists() and scheduler_file.read_text().rstrip().endswith("}")
        )
        address = json.loads(scheduler_file.read_text())["address"]
        with monkeypatch.context() as patch, pytest.raises(NmmcpError, match="has no workers"):
            patch.setattr(workers, "CONNECT_TIMEOUT_SECONDS", 1)
            analyse_failures(*example, scheduler=address)
        for _ in range(2):
            start("worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", ".")
        with distributed.Client(address) as client:
            client.wait_for_workers(2, timeout=60)
            assert analyse_failures(*example, scheduler=address) == analyse_failures(*example)
            task_counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert len(task_counts) == 2
        assert all(task_counts.values())


def test_an_absent_scheduler_is_unreachable(example, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "CONNECT_TIMEOUT_SECONDS", 0.3)
    with socket.socket() as unlistened_socket:
        unlistened_socket.bind(("127.0.0.1", 0))
        with pytest.raises(NmmcpError, match="no dask scheduler answers") as caught:
            analyse_failures(
                *example, scheduler=f"tcp://127.0.0.1:{unlistened_socket.getsockname()[1]}"
            )
    assert caught.value.code == "unreachable"


def test_workers_do_not_run_the_callers_script_again(backbone, tmp_path):
    script = tmp_path / "unguarded.py"
    script.write_text("from nmmcp.cli import main\nraise SystemExit(main())\n")
    command = [sys.executable, script, "failures", backbone, "--gravity", "1T", "--workers", "2"]
    process = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (process.returncode, process.stdout.count("66 failures")) == (0, 1), process.stderr
