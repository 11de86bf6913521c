"""A write's precondition, when another member has changed the state."""

import pytest
from members import call

import nmmcp
from nmmcpd.core.preconditions import current_precondition


def test_a_precondition_is_checked_on_the_newest_version(join_cluster, backbone):
    def require_no_policy(state):
        """The other member makes a policy between the first check and the write."""
        if state.policies:
            raise nmmcp.NmmcpError("there is a policy", "conflict")
        with current_precondition.set(None):
            call(other, "reserve", name="late", src="Warsaw", dst="Riga")

    changes = [{"op": "set_link", "id": "waw-rix", "drained": True}]
    with join_cluster() as member, join_cluster() as other:
        call(member, "load", topology=nmmcp.load(backbone))
        call(other, "status", min_version=member.snapshot.version)
        with (
            current_precondition.set(require_no_policy),
            pytest.raises(nmmcp.NmmcpError, match="there is a policy"),
        ):
            call(member, "update", changes=changes)
        assert call(member, "overrides") == []
