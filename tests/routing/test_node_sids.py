"""A node SID follows the routers' SPF."""

from itertools import pairwise

import pytest

import nmmcp
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.routing.sr.branches import expand_segments, read_labels


def build_chain(routers, igp=10, delay=1, **fields):
    """Return links in both directions between consecutive one-letter `routers`."""
    metrics = {"delay": delay} | ({} if igp is None else {"igp": igp})
    return [
        {"id": a + b, "src": a, "dst": b, "metrics": metrics, "sid": 100 + ord(b), **fields}
        for pair in pairwise(routers)
        for a, b in (pair, pair[::-1])
    ]


def build_document(*chains, **nodes):
    links = [link for chain in chains for link in chain]
    entries = (
        {"id": name, "sid_index": ord(name), "srgb_base": 16000, **nodes.get(name, {})}
        for name in sorted({link["src"] for link in links})
    )
    node_entries = [
        {key: value for key, value in entry.items() if value is not None} for entry in entries
    ]
    return {"nodes": node_entries, "links": links}


@pytest.fixture
def build_router(router_for):
    return lambda *chains, **nodes: router_for(build_document(*chains, **nodes))


def format_segments(answer):
    return " ".join(
        segment.get("node") or segment["link"] for segment in answer["path"]["segments"]
    )


def route_min_delay(router, ends="AD", **options):
    return format_segments(router.route(*ends, segments=True, minimize="delay", **options))


def get_infeasible_reason(router, ends="AD", **options):
    answer = router.route(*ends, **({"max_sid_depth": 1} | options))
    assert answer["status"] == "infeasible"
    return answer["reason"]


def set_fields(router, kind, key, **fields):
    router.update([{"op": f"set_{kind}", "id": key, **fields}])


def build_area_fields(name):
    return {"areas": {name: None}}


def test_preferred_area_overrides_a_shorter_route(build_router):
    chains = (
        build_chain("ACD", 10, 1, **build_area_fields("0")),
        build_chain("ABD", 50, 9, **build_area_fields("1")),
    )
    origins = [{"area": "1"}, {"area": "0", "preference": 1}]
    assert route_min_delay(build_router(*chains)) == "D"
    assert route_min_delay(build_router(*chains, D={"origins": origins})) == "C D"


def test_a_link_has_a_cost_in_each_area(build_router):
    both = build_chain("ACD", 10, 1, areas={"1": 90, "2": None})
    chains = both, build_chain("ABD", 50, 9, areas={"1": None, "2": None})
    assert route_min_delay(build_router(*chains, D={"origins": [{"area": "2"}]})) == "D"
    assert route_min_delay(build_router(*chains, D={"origins": [{"area": "1"}]})) == "C D"


@pytest.mark.parametrize(
    ("summary_fields", "phrase"),
    [
        ({"labelled": False}, "the route from A to D comes without the SID"),
        ({"ignored_in": "0"}, "A has no IGP route to D"),
        ({"area": "elsewhere"}, "A has no IGP route to D"),
    ],
)
def test_sid_crosses_an_area_border_only_if_readvertised_with_its_label(
    build_router, summary_fields, phrase
):
    chains = (
        build_chain("AB", **build_area_fields("0")),
        build_chain("BD", **build_area_fields("1")),
    )
    own = {"area": "1"}
    summary = {"area": "0", "by": "B", "cost": 10, "preference": 1}
    assert route_min_delay(build_router(*chains, D={"origins": [own, summary]})) == "D"
    router = build_router(*chains, D={"origins": [own, summary | summary_fields]})
    assert route_min_delay(router) == "B D"
    assert phrase in get_infeasible_reason(router)


def test_forwarding_loop_rules_out_the_node_sid(build_router):
    summaries = [{"area": "0", "by": by} for by in "AB"]
    origins = [{"area": "1", "preference": 1}, *summaries]
    router = build_router(
        build_chain("AB", **build_area_fields("0")),
        build_chain("BD", **build_area_fields("1")),
        D={"origins": origins},
    )
    assert route_min_delay(router) == "B BD"
    assert "form a loop" in get_infeasible_reason(router)


def test_routes_of_two_instances_are_not_compared(build_router):
    origins = [{"area": "0", "instance": "ospf"}, {"area": "1", "instance": "isis"}]
    router = build_router(
        build_chain("ABD", **build_area_fields("0")),
        build_chain("ACD", 20, 9, **build_area_fields("1")),
        D={"origins": origins},
    )
    assert "A has routes to D from several IGP instances" in get_infeasible_reason(router)


def test_spf_avoids_an_overloaded_router_only_in_its_overload_areas(build_router):
    chains = build_chain("AOD", 10, 1), build_chain("ABD", 20, 9), build_chain("ACD", 30, 2)
    router = build_router(*chains, O={"overload": True})
    assert [route_min_delay(router, ends) for ends in ("AO", "OD")] == ["O", "D"]
    assert router.route("A", "D", max_sid_depth=1)["path"]["nodes"] == list("ABD")
    elsewhere = build_router(*chains, O={"overload": True, "overload_areas": ["L2"]})
    assert "would cross O, which is overloaded" in get_infeasible_reason(elsewhere)


def test_a_link_outside_spf_needs_its_own_sid(build_router):
    router = build_router(build_chain("AD", 1, 1, areas={}), build_chain("ABD", 10, 9))
    assert route_min_delay(router) == "AD"
    assert format_segments(router.route("A", "D", segments=True, exclude_links=["AD"])) == "D"


@pytest.mark.parametrize(
    ("kind", "key", "fields", "phrase"),
    [
        ("link", "BD", {"drained": True}, "the link BD, which is drained or down"),
        ("link", "BD", {"up": False, "pin": True}, "the link BD, which is drained or down"),
        ("link", "BD", {"metrics": {"delay": None}}, "the link BD, which lacks a metric"),
        ("node", "B", {"drained": True}, "would cross B, which is drained"),
        ("node", "B", {"overload": True, "pin": True}, "would cross B, which is overloaded"),
    ],
)
def test_no_ecmp_branch_crosses_an_element_that_only_the_controller_avoids(
    build_router, kind, key, fields, phrase
):
    router = build_router(build_chain("ABD"), build_chain("ACD"))
    answers = []
    options = {"segments": True, "bounds": {"delay": 9}}
    set_fields(router, "link", "AB", metrics={"delay": 2})
    watch = router.watch("A", "D", lambda _, answer: answers.append(answer), **options)
    assert (format_segments(watch["answer"]), watch["answer"]["path"]["nodes"]) == (
        "D",
        list("ACD"),
    )
    set_fields(router, kind, key, **fields)
    assert [format_segments(answer) for answer in answers] == ["C D"]
    assert phrase in get_infeasible_reason(router, **options)


def test_pinned_igp_metric_does_not_affect_spf(build_router):
    router = build_router(build_chain("ABD", 10, 9), build_chain("ACD", 15, 1))
    set_fields(router, "link", "AB", metrics={"igp": 99}, pin=True)
    assert route_min_delay(router) == "C D"


def test_a_drained_router_may_be_an_end(build_router):
    assert (
        route_min_delay(build_router(build_chain("ABD"), A={"drained": True}, D={"drained": True}))
        == "D"
    )


def test_router_without_an_srgb_can_only_be_the_destination(build_router):
    router = build_router(build_chain("AND"), N={"srgb_base": None})
    assert route_min_delay(router, "AN") == "N"
    answer = router.route("A", "D", max_sid_depth=5)
    assert answer["conflict"] == ["segments"]
    assert answer["reason"].endswith("since N has no SRGB, so it forwards no label")


@pytest.mark.parametrize(
    ("nodes", "phrase"),
    [
        ({"B": {"srgb_size": ord("D")}}, "the SRGB of B is too small for the SID index of D"),
        ({"E": {"sid_index": ord("D")}}, "D shares its SID index with another router"),
        ({"D": {"origins": []}}, "the node SID of D is anycast, in conflict or of unknown origin"),
        ({"D": {"sid_index": None}}, "D has no node SID"),
    ],
)
def test_adjacency_sids_replace_an_unusable_node_sid(build_router, nodes, phrase):
    router = build_router(build_chain("EABD"), **nodes)
    assert route_min_delay(router) == "B BD"
    assert f"needs 2 SIDs, since {phrase}" in get_infeasible_reason(router)


@pytest.mark.parametrize(
    ("uncertain_links", "phrase"),
    [
        (build_chain("BC", 0), "cost is 0 or not known"),
        (build_chain("BC", None), "cost is 0 or not known"),
        (build_chain("BC", 1, **build_area_fields("default"))[:1], "BC is up one way only"),
    ],
)
def test_node_sid_is_not_used_if_spf_over_a_link_is_uncertain(
    build_router, uncertain_links, phrase
):
    router = build_router(build_chain("ABD"), build_chain("CD", 5, 9), uncertain_links)
    assert route_min_delay(router) == "B BD"
    assert phrase in get_infeasible_reason(router)
    assert route_min_delay(router, "AB") == "B"


def test_an_adjacency_sid_of_two_links_is_not_used(build_router):
    slow = [link | {"id": link["id"] + "2"} for link in build_chain("AD", 10, 9)]
    assert "shares its adjacency SID" in get_infeasible_reason(
        build_router(build_chain("AD"), slow), bounds={"delay": 5}
    )


def test_every_branch_passes_the_waypoints_in_order(build_router):
    line = build_router(build_chain("ABCD"), build_chain("AC", 90), build_chain("BD", 90))
    assert route_min_delay(line, via=["B", "C"]) == "D"
    assert route_min_delay(line, via=["C", "B"]) == "AC B BD"
    fan = build_router(build_chain("ABD"), build_chain("ACD"))
    assert route_min_delay(fan, via=["B"]) == "B D"
    assert "pass different waypoints" in get_infeasible_reason(fan, via=["B"])


def test_a_list_expands_to_all_of_its_branches():
    network = nmmcp.from_document(
        build_document(build_chain("ABDE"), build_chain("ACD", drained=True))
    )
    snapshot = Snapshot(network, Settings())
    segments = read_labels(snapshot, "A", [16000 + ord("D"), 100 + ord("E")])
    assert format_segments({"path": {"segments": segments}}) == "D DE"
    path, links = expand_segments(snapshot, "A", segments)
    assert (path, links) == (("AB", "BD", "DE"), {"AB", "BD", "AC", "CD", "DE"})
    assert read_labels(snapshot, "A", [7]) is None
    assert expand_segments(snapshot, "B", segments[1:]) is None
