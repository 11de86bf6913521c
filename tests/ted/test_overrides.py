import json

import pytest
from ted_driver import Ted, restore

import nmmcp
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.backup import to_backup
from nmmcp.ted.state import State


def build_network(*, has_link=True, **fields):
    link = {"id": "ab", "src": "A", "dst": "B", "duplex": True, "srlgs": [5]}
    link |= {"metrics": {"delay": 1, "igp": 10}, **fields}
    return nmmcp.from_document({"nodes": [{"id": "A"}, {"id": "B"}], "links": [link] * has_link})


@pytest.fixture
def ted():
    return Ted(State(Snapshot(build_network(), Settings())))


def apply_change(ted, op, **fields):
    return ted.update([{"op": op, "id": "ab", **fields}])


def get_link(ted, name="ab"):
    return ted.state.snapshot.network.links[name]


def test_a_pin_outlasts_a_flap_a_report_and_a_load_in_both_directions(ted):
    apply_change(ted, "set_link", srlgs=[77], up=False, pin=True)
    ted.report(build_network(), build_network(has_link=False))
    ted.report(build_network(has_link=False), build_network(srlgs=[6]))
    assert [(link.srlgs, link.up) for link in (get_link(ted), get_link(ted, "ab:rev"))] == [
        ((77,), False)
    ] * 2
    ted.load(build_network(srlgs=[8]))
    assert get_link(ted).srlgs == (77,)
    apply_change(ted, "unpin_link", fields=["srlgs"])
    assert (get_link(ted).srlgs, get_link(ted, "ab:rev").srlgs, get_link(ted).up) == (
        (8,),
        (8,),
        False,
    )
    apply_change(ted, "unpin_link")
    assert get_link(ted).up and not ted.state.overrides


def test_a_pinned_metric_leaves_the_others_to_the_reports(ted):
    apply_change(ted, "set_link", metrics={"delay": "2ms"}, pin=True)
    ted.report(build_network(), build_network(metrics={"delay": 3, "igp": 20}))
    assert get_link(ted).metrics == {"delay": 2000, "igp": 20}
    assert get_link(ted, "ab:rev").metrics == {"delay": 3, "igp": 20}
    assert "pinned delay" in apply_change(ted, "set_link", metrics={"delay": 4})["warnings"][0]
    assert "warnings" not in apply_change(ted, "set_link", metrics={"igp": 4})


def test_a_backup_keeps_the_overrides_and_the_reported_values(ted):
    apply_change(ted, "set_link", srlgs=[77], capacity=None, metrics={"igp": None}, pin=True)
    other = Ted(State(Snapshot(nmmcp.Network(), Settings())))
    restore(other, json.loads(json.dumps(to_backup(ted.state))))
    assert other.state.snapshot.network == ted.state.snapshot.network
    apply_change(other, "unpin_link")
    assert other.state.snapshot.network == build_network()


def test_a_withdrawn_link_can_be_unpinned_but_an_unknown_one_cannot(ted):
    apply_change(ted, "set_link", capacity="1G", pin=True)
    apply_change(ted, "remove_link")
    apply_change(ted, "unpin_link")
    with pytest.raises(nmmcp.NmmcpError, match="no link 'ab'"):
        apply_change(ted, "unpin_link")


def test_only_a_failure_or_a_report_takes_effect_when_it_cannot_be_saved():
    def fail_to_save(delta):
        raise nmmcp.NmmcpError("the disk is full", "internal")

    ted = Ted(State(Snapshot(build_network(), Settings())), fail_to_save)
    with pytest.raises(nmmcp.NmmcpError, match="nothing was changed"):
        apply_change(ted, "set_link", capacity=5)
    ted.report(build_network(), build_network(srlgs=[6]))
    with pytest.raises(nmmcp.NmmcpError, match="has taken effect"):
        apply_change(ted, "set_link", up=False)
    assert (get_link(ted).capacity, get_link(ted).srlgs, get_link(ted).up) == (None, (6,), False)
