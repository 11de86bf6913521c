"""A restore undoes no drain or failure unless forced, and keeps what routers have."""

import pytest
from msgspec.structs import replace
from test_journal import call_method, create_ted, set_link

import nmmcp
from nmmcp.policies.model import DELEGATED, CandidatePath, HeadEnd, InstallState


@pytest.mark.parametrize(
    ("change", "expected_message"),
    [
        ({"op": "set_link", "id": "AB", "up": False}, "return the down link AB to service"),
        ({"op": "set_node", "id": "B", "up": False}, "return the down node B to service"),
        ({"op": "set_link", "id": "AB", "drained": True}, "end the drain of link AB"),
        ({"op": "set_node", "id": "B", "drained": True}, "end the drain of node B"),
    ],
)
def test_undoing_a_failure_or_a_drain_needs_force(change, expected_message):
    ted = create_ted()
    call_method(ted, "reserve", name="gold", src="A", dst="D", minimize="igp")
    backup = call_method(ted, "backup")
    call_method(ted, "update", changes=[change])
    state = ted.state
    with pytest.raises(nmmcp.NmmcpError, match=expected_message) as raised:
        call_method(ted, "restore", backup=backup)
    assert raised.value.code == "conflict"
    preview = call_method(ted, "restore", backup=backup, dry_run=True)
    assert expected_message in preview["warnings"][0] and preview["moved"] == ["gold"]
    assert ted.state is state
    result = call_method(ted, "restore", backup=backup, force=True, request_id="once")
    assert call_method(ted, "topology") == backup["topology"]
    set_link(ted, "AC", up=False)
    assert call_method(ted, "restore", backup=backup, force=True, request_id="once") == result
    assert not ted.state.snapshot.network.links["AC"].up


def test_cancelling_a_maintenance_needs_force():
    ted = create_ted()
    backup = call_method(ted, "backup")
    with ted.begin_transaction() as transaction:
        transaction.records.put("maintenance", "upgrade", {"links": ["AB"]})
    with pytest.raises(nmmcp.NmmcpError, match="cancel the maintenance upgrade"):
        call_method(ted, "restore", backup=backup)


def install_policy(ted, name, **values):
    with ted.begin_transaction() as transaction:
        policy = transaction.policies[name]
        path = policy.primary.intended
        primary = CandidatePath(path, path, install_state=InstallState.INSTALLED)
        transaction.store(replace(policy, primary=primary, **values))
    return path


def test_a_restore_keeps_what_routers_have_now():
    ted = create_ted()
    call_method(ted, "reserve", name="gold", src="A", dst="D", minimize="igp")
    former_path = install_policy(ted, "gold")
    backup = call_method(ted, "backup")
    set_link(ted, "AB", up=False)
    current_path = install_policy(ted, "gold", head_end=HeadEnd(max_sid_depth=3))
    call_method(ted, "reserve", name="delegated", src="A", dst="D")
    install_policy(ted, "delegated", origin=DELEGATED)
    call_method(ted, "restore", backup=backup, force=True)
    policy = ted.state.policies["gold"]
    assert (policy.primary.intended, policy.primary.installed) == (former_path, current_path)
    assert policy.primary.install_state is InstallState.PENDING
    assert policy.head_end == HeadEnd(max_sid_depth=3)
    assert "delegated" in ted.state.policies
