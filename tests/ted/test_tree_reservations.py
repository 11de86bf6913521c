"""Reserved trees: through updates, a restart, the clients and the command."""

import asyncio
import random
from collections import Counter

import cases
import pytest

import nmmcp
from nmmcp.cli.dispatch import dispatch

TEN = {"capacity": 10}
NETWORK = cases.build_document(
    [
        ("s", "m", {"delay": 1}, TEN),
        ("m", "x", {"delay": 1}, TEN),
        ("m", "y", {"delay": 1}, TEN),
        ("s", "x", {"delay": 5}, TEN),
        ("s", "y", {"delay": 5}, TEN),
    ]
)
VIDEO = {"dsts": ["x", "y"], "bandwidth": 6, "minimize": "delay", "bounds": {"delay": 6}}


def get_tree_links(router):
    (entry,) = router.reservations()
    assert entry["path"] is None
    assert entry["state"] == ("up" if entry["tree"] else "down")
    return entry["tree"] and sorted(entry["tree"]["links"])


def test_bandwidth_is_held_once_per_link(router_for):
    router = router_for(NETWORK)
    made = router.reserve("tv", "s", **VIDEO)
    assert get_tree_links(router) == ["0", "1", "2"]
    assert router.route("s", "m", bandwidth=4)["status"] == "found"
    assert router.route("s", "m", bandwidth=5)["status"] == "infeasible"
    again = router.reserve("tv", "s", **VIDEO)
    assert (again["tree"], router.version) == (made["tree"], made["version"])
    with pytest.raises(nmmcp.NmmcpError, match="another request"):
        router.reserve("tv", "s", "x", bandwidth=6)
    assert router.reserve("second", "s", **VIDEO)["tree"]["links"] == ["3", "4"]
    assert len(router.reserve("third", "s", **VIDEO)["unserved"]) == 2
    router.release("tv")
    assert router.route("s", "m", bandwidth=10)["status"] == "found"


@pytest.mark.parametrize("change", [{"up": False}, {"capacity": 5}, {"metrics": {"delay": 9}}])
def test_a_tree_moves_goes_down_and_comes_back(router_for, change):
    router = router_for(NETWORK)
    router.reserve("tv", "s", **VIDEO)
    router.update([{"op": "set_link", "id": "0", **change}])
    assert get_tree_links(router) == ["3", "4"]
    router.update([{"op": "set_link", "id": "4", "up": False}])
    assert get_tree_links(router) is None
    assert router.route("s", "x", bandwidth=10, exclude_nodes=["m"])["status"] == "found"
    router.update([{"op": "set_link", "id": "4", "up": True}])
    assert get_tree_links(router) == ["3", "4"]
    router.update([{"op": "remove_node", "id": "y"}])
    assert get_tree_links(router) is None


def test_random_updates_leave_every_tree_whole_and_no_link_overfull(router_for):
    rng, states = random.Random(1), Counter()
    network = cases.generate_grid(rng, 4)
    links = {link["id"]: link for link in network["links"]}
    for link in links.values():
        link.update(capacity=3, up=True)
    router = router_for(network)
    for number in range(8):
        src, *dsts = (node["id"] for node in rng.sample(network["nodes"], 4))
        router.reserve(str(number), src, dsts=dsts, bandwidth=1, bounds={"hops": 6})
    for _ in range(60):
        link = rng.choice(list(links))
        change = {"up": rng.random() < 0.6, "capacity": rng.randint(0, 3)}
        links[link].update(change)
        router.update([{"op": "set_link", "id": link, **change}])
        held = Counter()
        for entry in router.reservations():
            states[entry["state"]] += 1
            if entry["state"] == "down":
                assert router.tree(**entry["request"])["status"] == "infeasible"
                continue
            depths = {entry["request"]["src"]: 0}
            for tree_link in map(links.get, entry["tree"]["links"]):
                assert tree_link["up"]
                assert tree_link["dst"] not in depths
                depths[tree_link["dst"]] = depths[tree_link["src"]] + 1
                held[tree_link["id"]] += 1
            assert max(depths[dst] for dst in entry["request"]["dsts"]) <= 6
        assert all(count <= links[link]["capacity"] for link, count in held.items())
    assert states.keys() == {"up", "down"}


def test_trees_survive_a_restart(start_daemon, tmp_path):
    daemon = start_daemon("--state", tmp_path)
    with nmmcp.Client(daemon.address) as client:
        client.load(NETWORK)
        assert client.tree("s", **VIDEO)["tree"] == client.reserve("a", "s", **VIDEO)["tree"]
        client.reserve("b", "s", **VIDEO)
        client.update([{"op": "set_link", "id": "4", "up": False}])
        before = client.reservations()
    assert [entry["state"] for entry in before] == ["up", "down"]
    daemon.stop()

    async def check_after_restart(address):
        async with nmmcp.AsyncClient(address) as client:
            assert await client.reservations() == before
            assert (await client.tree("s", **VIDEO))["status"] == "infeasible"
            await client.release("a")
            assert (await client.reservations())[0]["tree"] == before[0]["tree"]

    asyncio.run(check_after_restart(start_daemon("--state", tmp_path).address))


def test_the_tree_and_reserve_commands(start_daemon, backbone, capsys, monkeypatch):
    monkeypatch.setenv("NMMCP_ADDRESS", start_daemon("--topology", backbone).address)
    for line, status, words in [
        ("tree Lisbon Warsaw", 0, "Lisbon to 1 receiver: a tree of"),
        ("tree Lisbon --minimize cost Warsaw Paris", 0, "Lisbon to 2 receivers: a tree of"),
        ("tree Lisbon Warsaw Paris --max delay=1ms", 1, "no path meets delay <= 1 ms"),
        ("tree Lisbon Paris Paris", 2, "listed twice"),
        ("reserve tv Lisbon Warsaw Paris --bandwidth 1G", 0, "as tv."),
        ("reservations", 0, "Warsaw, Paris"),
    ]:
        assert dispatch(line.split()) == status
        assert words in "".join(capsys.readouterr())


def test_a_tree_holds_a_lan_interface_once_for_each_copy(router_for):
    on_lan = {"lan": "L", "capacity": 10}
    router = router_for(cases.build_document([("s", dst, {"delay": 1}, on_lan) for dst in "xyz"]))

    def resize(capacity):
        router.update([{"op": "set_link", "id": link, "capacity": capacity} for link in "012"])
        return [entry["state"] for entry in router.reservations()]

    assert router.reserve("tv", "s", dsts=["x", "y"], bandwidth=6)["status"] == "infeasible"
    router.reserve("call", "s", "z", bandwidth=2)
    router.reserve("tv", "s", dsts=["x", "y"], bandwidth=4)
    assert router.route("s", "z", bandwidth=1)["status"] == "infeasible"
    assert resize(9) == ["up", "down"]
    router.release("call")
    assert get_tree_links(router) == ["0", "1"]
    assert (resize(7), resize(8)) == (["down"], ["up"])
