"""A daemon plans policies, installs their segment lists, and starts the next plan from them."""

import json

from peer import wait_until

from nmmcp import Client
from nmmcp.cli.dispatch import dispatch

# Beside the direct link, S reaches M over two equal branches.
LINKS = "id,src,dst,igp,capacity\nst,S,T,1,10\nmt,M,T,1,40\n"
LINKS += "sa,S,A,1,9\nsb,S,B,1,9\nam,A,M,1,9\nbm,B,M,1,9\n"
DEMANDS = [
    {"id": "big", "src": "S", "dst": "T", "bandwidth": 9},
    {"id": "small", "src": "S", "dst": "T", "bandwidth": 5},
]


def test_a_policy_keeps_its_list_through_a_failure_and_a_restore(start_daemon, tmp_path, capsys):
    (tmp_path / "links.csv").write_text(LINKS)
    flags = "--topology", tmp_path / "links.csv"
    daemon = start_daemon(*flags, "--plan-method", "sr")

    def get_installed_policy():
        (policy,) = client.reservations()
        segments = [segment.get("node") for segment in policy["path"]["segments"]]
        return policy["name"], segments, policy["path"]["links"][0]

    def wait_for_chosen_solution():
        version = client.status()["version"]
        wait_until(lambda: (client.plan() or {}).get("version") == version)
        return client.plan()["solutions"][client.plan()["chosen"]]

    with Client(daemon.address) as client:
        client.set_demands(DEMANDS)
        assert wait_for_chosen_solution()["max_utilisation"] == 0.5
        assert client.apply_plan()["added"] == 1
        name, segments, first_link = get_installed_policy()
        assert (name, segments) == ("plan/big/1", ["M", "T"])
        assert client.route(demand="big")["planned"]
        assert client.apply_plan()["kept"] == 1
        assert (
            dispatch(["what-if", "--fail-link", "sa", "--json", "--connect", daemon.address]) == 0
        )
        study = json.loads(capsys.readouterr().out)
        assert [study[phase]["max_utilisation"] for phase in ("before", "after")] == [0.5, 1]

        client.update([{"op": "set_link", "id": first_link, "up": False}])
        assert get_installed_policy() == (name, ["M", "T"], {"sa": "sb", "sb": "sa"}[first_link])
        client.update([{"op": "set_link", "id": first_link, "up": True}])
        assert wait_for_chosen_solution()["changes"] == 0
        client.restore(client.backup())
        assert get_installed_policy()[1] == ["M", "T"]


def test_a_pinned_metric_moves_no_igp_traffic_in_a_plan(start_daemon, tmp_path):
    (tmp_path / "links.csv").write_text(LINKS)
    daemon = start_daemon("--topology", tmp_path / "links.csv", "--plan-method", "sr")
    with Client(daemon.address) as client:
        client.update([{"op": "set_link", "id": "st", "metrics": {"igp": 100}, "pin": True}])
        client.set_demands(DEMANDS)
        wait_until(client.plan)
        assert client.plan()["baseline"]["loads"] == {"st": 14}


def test_a_planned_list_that_crosses_a_router_twice_is_installed(start_daemon, tmp_path):
    # M has no node SID, and S has no adjacency SIDs, so only the SID of W avoids the link ST.
    nodes = [
        {"id": node_id, "srgb_base": 16000} | ({} if node_id == "M" else {"sid_index": index})
        for index, node_id in enumerate("STMW")
    ]
    links = [
        {"id": name, "src": name[0], "dst": name[1], "duplex": True}
        | {"capacity": 10, "metrics": {"igp": 1}}
        for name in ("ST", "SM", "MT", "MW")
    ]
    (tmp_path / "topology.json").write_text(json.dumps({"nodes": nodes, "links": links}))
    daemon = start_daemon("--topology", tmp_path / "topology.json", "--plan-method", "sr")
    with Client(daemon.address) as client:
        client.set_demands(DEMANDS)
        wait_until(client.plan)
        assert client.apply_plan()["added"] == 1
        (policy,) = client.reservations()
        assert policy["path"]["links"] == ["SM", "MW", "MW:rev", "MT"]
        assert [segment["node"] for segment in policy["path"]["segments"]] == ["W", "T"]
