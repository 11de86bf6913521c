"""Router and the daemon take the same calls, and give results of the declared shape."""

import json
from functools import partial
from pathlib import Path
from types import NoneType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints, is_typeddict

import numpy as np
import pytest

import nmmcp
from nmmcp.api.methods import KINDS, get_result_type, is_daemon_only
from nmmcp.api.parameters import get_parameters
from nmmcp.cli.flag_table import format_flag_table
from nmmcp.cli.request import FLAGS_PATH
from nmmcp.errors import ERROR_DESCRIPTIONS, ErrorCode

ENDS = {"src": "Lisbon", "dst": "Warsaw"}


def matches_type(value, hint):
    """Unlike msgspec, this also rejects keys that a TypedDict does not declare."""
    origin = get_origin(hint)
    arguments = get_args(hint)
    if is_typeddict(hint):
        field_hints = get_type_hints(hint)
        return (
            isinstance(value, dict)
            and hint.__required_keys__ <= value.keys() <= field_hints.keys()
            and all(matches_type(value[name], field_hints[name]) for name in value)
        )
    if origin is Union:
        return any(matches_type(value, member) for member in arguments)
    if origin is Literal:
        return value in arguments
    if origin in (list, dict):
        items = value.values() if isinstance(value, dict) else value
        return isinstance(value, origin) and all(
            matches_type(item, arguments[-1]) for item in items
        )
    return hint is Any or isinstance(value, {float: int | float, None: NoneType}.get(hint, hint))


def mask_volatile_fields(method, result):
    """Remove the timestamps and the daemon-only fields from the `result` of `method`."""
    match method:
        case "status":
            return {**result, "trees": 0, "plan": 0, "storage": 0, "role": 0, "congestion": 0}
        case "history":
            return [{**event, "time": 0} for event in result]
        case "list_events":
            return [event["new"] for event in result]
        case "backup":
            return {**result, "journal": [], "histories": []}
    return result


def test_router_and_daemon_agree_on_every_shared_call(backbone, start_daemon):
    network = nmmcp.load(backbone)
    traffic = nmmcp.load_demands(backbone.with_name("demands.json"), network)
    router = nmmcp.Router(nmmcp.to_document(network))
    pin = {"op": "set_link", "id": next(iter(network.links)), "srlgs": [7], "pin": True}
    called_methods = set()
    with nmmcp.Client(start_daemon("--topology", backbone).address) as client:

        def call_both(method, **options):
            # Router.compute_distances returns an array, and `call` the wire form.
            is_array = method == "compute_distances"
            router_method = partial(router.call, method) if is_array else getattr(router, method)
            router_result = router_method(**options)
            daemon_result = client.call(method, **options)
            assert matches_type(router_result, get_result_type(method)), router_result
            assert matches_type(daemon_result, get_result_type(method)), daemon_result
            router_result = mask_volatile_fields(method, router_result)
            daemon_result = mask_volatile_fields(method, daemon_result)
            assert json.loads(json.dumps(router_result)) == daemon_result
            called_methods.add(method)
            return router_result

        call_both("load", topology=network)
        call_both("load", topology=call_both("topology"))
        call_both("update", changes=[pin])
        assert call_both("overrides")[0] == {
            "kind": "link",
            "id": pin["id"],
            "fields": {"srlgs": [7]},
        }
        assert call_both("route", **ENDS, demand=None, minimize="delay", detail=True)["optimal"]
        assert (
            call_both("route", **ENDS, bounds={"delay": 1}, bandwidth=1)["status"] == "infeasible"
        )
        assert call_both("route_many", requests=[{**ENDS, "minimize": "delay"}, {}])[1]["error"]
        call_both("paths", **ENDS, minimize="delay")
        call_both("pareto", **ENDS, metrics=["delay", "cost"])
        call_both("disjoint", **ENDS, minimize="delay", allow_shared=True)
        call_both("tree", src="Lisbon", dsts=["Warsaw", "Paris"], minimize="delay")
        call_both("compute_distances", sources=["Lisbon", "Paris"], metric="delay")
        call_both("reserve", name="a", **ENDS, bandwidth="1G", minimize="delay", via=["Paris"])
        request = call_both("reservations")[0]["request"]
        assert call_both("route", **request)["status"] == "found"
        assert call_both("reserve", name="b", **request)["status"] == "found"
        assert call_both("update_policy", name="a", bandwidth="2G")["status"] == "found"
        call_both("release", name="a")
        assert call_both("reserve", name="c", **ENDS, standby="link", color=7, preempt=True)[
            "standby"
        ]
        assert call_both("reserve", name="d", **ENDS, group="g", by="node")["moved"] == []
        assert call_both("reservations")[1]["color"] == 7
        assert call_both("history", name="c")[0]["event"] == "created"
        assert call_both("list_events", name="a")[-1] is None
        assert call_both("reoptimize", name="b")["moved"] == []
        for demands in (traffic, traffic.demands, None):
            call_both("set_demands", demands=demands or call_both("backup")["demands"])
            assert call_both("status")["demands"] == len(traffic.demands)
        assert (
            router.route(demand=traffic.demands[0].id)["path"]["nodes"][0] == traffic.demands[0].src
        )
        assert call_both("analyse_failures", kinds=["srlg"], scale=2)["failures"]
        assert call_both("simulate_changes", failed_srlgs=[7])["after"]["busiest"]
        assert call_both("plan_capacity", scale=1.3, survive=["srlg"])["upgrades"]
        call_both("schedule_maintenance", name="m", nodes=["Riga"], start="2099-01-01T00:00:00Z")
        assert call_both("list_maintenance")[0]["state"] == "scheduled"
        call_both("cancel_maintenance", name="m")
        call_both("restore", backup=call_both("backup"))
    shared_methods = {method for method in KINDS if not is_daemon_only(method)}
    assert called_methods == shared_methods - {"watch", "unwatch"}


@pytest.mark.parametrize("method", KINDS)
def test_router_rejects_an_unknown_option_or_a_daemon_only_method(backbone, method):
    valid_options = {"name": "a"} if "name" in get_parameters(method) else {}
    valid_options |= {"metrics": ["delay", "cost"]} if method == "pareto" else {}
    is_unsupported = is_daemon_only(method) or "watch" in method
    router = nmmcp.Router(nmmcp.load(backbone))
    if method == "update_policy":
        router.reserve("a", **ENDS)
    with pytest.raises(
        nmmcp.NmmcpError, match="cannot call" if is_unsupported else "option 'bogus'"
    ):
        router.call(method, bogus=1, **valid_options)


@pytest.mark.parametrize("method", ["route", "paths", "disjoint", "tree", "reserve"])
def test_each_declared_limit_is_enforced(backbone, method):
    router = nmmcp.Router(nmmcp.load(backbone))
    request = {"src": "Lisbon", "dsts": ["Warsaw"]} if method == "tree" else dict(ENDS)
    request |= {"name": "a", "bandwidth": 1} if method == "reserve" else {}
    for name, parameter in get_parameters(method).items():
        if parameter.meta.le or parameter.meta.max_length:
            value = parameter.maximum + 1
            if parameter.is_list or parameter.is_map:
                value = dict.fromkeys(map(str, range(value)), 1)
            value = list(value) if parameter.is_list else value
            ends = {"dst": None} if name == "dsts" else {}
            with pytest.raises(nmmcp.NmmcpError, match=name) as raised:
                router.call(method, **{**request, **ends, name: value})
            assert raised.value.code == "too_large"


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("priority", 3.0, 3),
        ("priority", np.int64(3), 3),
        ("preempt", np.True_, True),
        ("budget_ms", "250", 250),
        ("bandwidth", "10G", 1e10),
        ("group", "Zürich", "Zürich"),
        ("exclude_nodes", ("b", "a", "b"), ["a", "b"]),
        ("exclude_nodes", np.array(["b", "a"]), ["a", "b"]),
        ("exclude_srlgs", ["7", 7, "duct"], [7, "duct"]),
        ("via", ["b", "a", "b"], ["b", "a", "b"]),
    ],
)
def test_an_option_is_normalized(name, value, expected):
    assert get_parameters("reserve")[name].read_from({name: value}) == expected


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("priority", True, "priority must be a whole number from 0 up, not True"),
        ("priority", 2**63, "priority .* is above the limit"),
        ("preempt", 1, "preempt must be true or false, not 1"),
        ("budget_ms", float("nan"), "budget_ms nan is not a number"),
        ("group", "", "group is empty"),
        ("group", "\ud800", "group .* is not valid Unicode"),
        ("standby", "\ud800", "standby .* is not valid Unicode"),
        ("standby", "nod", "standby cannot be 'nod'; did you mean 'node'"),
        ("exclude_nodes", "a", "exclude_nodes must be a list, not 'a'"),
        ("exclude_nodes", [1], "an entry of exclude_nodes must be a string, not 1"),
        ("via", ["a", "\ud800"], "an entry of via .* is not valid Unicode"),
        ("via", {"a", "b"}, "via must be a list, in order, not a set"),
        ("bounds", [], "bounds must be a map, not a list"),
    ],
)
def test_an_invalid_option_is_named_in_the_error(name, value, message):
    with pytest.raises(nmmcp.NmmcpError, match=message):
        get_parameters("reserve")[name].read_from({name: value})


def test_the_committed_flag_table_is_current():
    assert Path(FLAGS_PATH).read_text(encoding="utf-8") == format_flag_table(), "run `make docs`"


def test_error_codes_are_described_and_behave_as_strings():
    assert list(ERROR_DESCRIPTIONS) == list(ErrorCode)
    code = nmmcp.NmmcpError("message", "too_large").code
    assert code is ErrorCode.TOO_LARGE
    assert (code, repr(code), json.dumps(code)) == ("too_large", "'too_large'", '"too_large"')
    assert nmmcp.NmmcpError("message", "added_later").code == "added_later"
