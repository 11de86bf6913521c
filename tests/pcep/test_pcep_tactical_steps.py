"""Ordered steps of tactical changes, with an in-process PCE and a scripted head-end."""

import pytest
from harness import Router
from rollout_network import HeadEnd
from traffic_simulator import build_topology

from nmmcp.engine.budget import Budget
from nmmcp.traffic.decisions import (
    Action,
    Decision,
    MitigationSettings,
    PolicyChange,
    Reason,
    Restrictions,
)
from nmmcpd.congestion.descriptions import assign_names, describe_change, describe_proposal
from nmmcpd.congestion.ordering import build_proposal
from nmmcpd.congestion.protocol import RoundRequest
from nmmcpd.core.calls import Calls
from nmmcpd.core.tactical_installer import Installer, OutdatedDecisionError
from nmmcpd.core.tactical_limits import ChangeLimits
from nmmcpd.core.tactical_tracker import StateTracker


def build_change(action, dst, midpoint, rate):
    return PolicyChange(
        action=action,
        reason=Reason.CONGESTION,
        src="r1",
        dst=dst,
        name=None if action is Action.ADD else f"congestion/r1/{dst}",
        segments=({"node": midpoint}, {"node": dst}),
        rate=rate,
        link="15",
    )


class Site:
    def __init__(self):
        self.router = Router(
            lambda document: document.update(build_topology(has_sids=True)), setup_types=(1,)
        )
        self.service = self.router.pce.service
        self.tracker = StateTracker(self.service)
        self.installer = Installer(self.service, self.tracker, ChangeLimits())
        self.head_end = HeadEnd()

    def build_steps(self, changes, link_rates, predicted_rates, needs_steps=True):
        """Return the arguments of `start_steps`."""
        routing = self.tracker.routing
        request = RoundRequest(
            settings=MitigationSettings(),
            tactical_policies=routing.list_installed(),
            outages=(),
            restrictions=Restrictions(),
            needs_steps=needs_steps,
        )
        decision = Decision(changes=tuple(changes), predicted_rates=predicted_rates)
        proposal = build_proposal(routing.topology.network, request, decision, link_rates)
        names = assign_names(self.service.state, proposal.changes)
        steps = [[describe_change(change, names) for change in step] for step in proposal.steps]
        return routing, steps, describe_proposal(proposal, names, 0)

    def advance(self, *confirmed):
        """Confirm messages, and return the next ones."""
        messages = self.router.exchange(*map(self.head_end.confirm, confirmed))
        while self.installer.check_confirmations(60, is_frozen=False) == 0:
            pass
        return messages + self.router.exchange()

    def drain_link(self, link_id):
        changes = [{"op": "set_link", "id": link_id, "drained": True}]
        Calls(self.service).bind("update", {"changes": changes})(Budget())

    def build_dependent_steps(self):
        """The traffic to r3 fits on the link 12 only once that to r5 has left it."""
        first = build_change(Action.ADD, "r5", "r2", 70)
        self.installer.start_steps(*self.build_steps([first], {}, {}))
        assert self.advance(*self.advance()) == []
        changes = [
            build_change(Action.ADD, "r3", "r2", 60),
            build_change(Action.MOVE, "r5", "r4", 70),
        ]
        predicted_rates = {"12": 60, "13": 30, "14": 70, "25": 30, "45": 70, "21": 30, "53": 30}
        return self.build_steps(changes, {"12": 70, "25": 70, "13": 60}, predicted_rates)


@pytest.fixture
def site():
    return Site()


def test_a_change_waits_until_the_router_has_made_room(site):
    site.installer.start_steps(*site.build_dependent_steps())
    (move,) = site.advance()
    assert (move.hops, site.advance()) == ([16004, 16005], [])
    (addition,) = site.advance(move)
    assert addition.hops == [16002, 16003]


def test_a_network_change_drops_the_remaining_steps(site):
    site.installer.start_steps(*site.build_dependent_steps())
    (move,) = site.advance()
    site.drain_link("61")
    assert (site.advance(move), site.installer.is_busy) == ([], False)


def test_a_decision_on_an_earlier_network_is_refused(site):
    arguments = site.build_dependent_steps()
    site.drain_link("61")
    with pytest.raises(OutdatedDecisionError):
        site.installer.start_steps(*arguments)
    assert site.advance() == []


def test_a_change_without_a_safe_step_is_dropped(site):
    site.build_dependent_steps()
    changes = [build_change(Action.ADD, "r3", "r2", 60), build_change(Action.MOVE, "r5", "r3", 70)]
    link_rates = {"12": 70, "25": 70, "13": 60, "15": 90}
    predicted_rates = {"12": 60, "13": 100, "25": 30, "21": 30, "53": 30, "35": 70}
    _, steps, result = site.build_steps(changes, link_rates, predicted_rates)
    assert (steps, result["changes"], result["max_utilisation"]) == ([], [], pytest.approx(0.9))
    assert result["congested_links"] == ["15"]
    _, steps, _ = site.build_steps(changes, link_rates, predicted_rates, needs_steps=False)
    assert [*map(len, steps)] == [2]
