"""The reader of the policy file, and what putting it in force does."""

import tomllib

import pytest
from ted_driver import Ted

import nmmcp
from nmmcp.engine.budget import Budget
from nmmcp.errors import NmmcpError
from nmmcp.network.model import Network
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.calls import Handlers
from nmmcp.ted.declared import enforce
from nmmcp.ted.state import State
from nmmcpd.config.policy_file import PolicyFile

GOLD = '[gold]\nsrc = "Lisbon"\ndst = "Madrid"\n'
IRON = GOLD.replace("gold", "iron")


class PolicyFileDriver:
    def __init__(self, path, network):
        self.path, self.ted = path, Ted(State(Snapshot(network, Settings())))

    def apply(self, text, accepted=None):
        self.path.write_text(text)
        file = PolicyFile(str(self.path))
        file.check(self.ted.state, accepted)
        enforce(self.ted, file.policies.values(), file.locate_policy)
        self.ted.drain_queue()
        return file

    def get_links(self):
        return {name: policy.links for name, policy in self.ted.state.policies.items()}

    def call(self, method, **options):
        return Handlers(self.ted).bind(method, options)(Budget())


@pytest.fixture
def site(tmp_path, backbone):
    return PolicyFileDriver(tmp_path / "p.toml", nmmcp.load(backbone))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (IRON + "color = ", "p.toml: not TOML: Invalid value (at end"),
        (IRON + IRON, "twice (at line 4, column 6): '[iron]'"),
        (GOLD + IRON + "colour = 1", "p.toml: line 4: policy 'iron': there is no option 'colour'"),
        (IRON + 'bandwidth = "fast"', "line 1: policy 'iron': cannot read bandwidth"),
        (IRON + "bounds = { delay = 2026-01-01 }", "policy 'iron': bounds: delay"),
        (IRON + 'minimize = "dealy"', "minimize: there is no metric 'dealy'; did you mean"),
        (IRON + 'exclude_links = ["x"]', "exclude_links: there is no link 'x'"),
        (IRON + 'dsts = ["Riga"]', "there is no option 'dsts'"),
        (IRON.replace("Madrid", "Madird"), "dst: there is no node 'Madird'"),
        ('[iron]\nsrc = "Riga"', "dst is missing"),
        (IRON.replace("iron", "a.b"), "a name with a dot needs quotes"),
        (IRON.replace("[iron]", "[[policy]]"), "a table of its own"),
        (f"{GOLD}binding_sid = 99\n{IRON}binding_sid = 99", "line 5: policy 'iron': binding_sid"),
        (f'{GOLD}group = "g"\n{IRON}group = "g"\nby = "node"', "is disjoint by link"),
        (" \n", "p.toml: the file is empty"),
    ],
)
def test_an_invalid_file_reports_the_line_and_changes_nothing(site, text, words):
    site.apply(GOLD)
    before = site.ted.state
    with pytest.raises(NmmcpError) as refusal:
        site.apply(text)
    assert words in str(refusal.value) and site.ted.state is before


def test_a_policy_is_what_reserve_would_make_and_waits_for_a_network(site, tmp_path, backbone):
    text = backbone.with_name("policies.toml").read_text()
    early = PolicyFileDriver(tmp_path / "early.toml", Network())
    early.apply(text)
    assert set(early.get_links().values()) == {None}
    early.ted.load(site.ted.state.snapshot.network)
    for name, options in tomllib.loads(text).items():
        assert site.call("reserve", name=name, **options)["status"] == "found"
        immediate, deferred = (instance.ted.state.policies[name] for instance in (site, early))
        assert (immediate.request, immediate.attributes) == (deferred.request, deferred.attributes)
        assert not deferred.needs_path


def test_an_edit_moves_only_the_policies_that_no_longer_fit(site):
    site.call("reserve", name="client", src="Riga", dst="Oslo")
    site.call("update", changes=[{"op": "set_link", "id": "lis-mad", "drained": True}])
    gold = GOLD + 'minimize = "hops"\n'
    site.apply(gold + 'bandwidth = "30G"\n' + IRON + 'bandwidth = "500G"')
    detour = site.get_links()["gold"]
    assert len(detour) == 2 and site.get_links()["iron"] is None
    site.call("update", changes=[{"op": "set_link", "id": "lis-mad", "drained": False}])

    site.apply(gold + 'bandwidth = "35G"')  # Its own bandwidth is not in its way.
    assert (site.get_links().keys(), site.get_links()["gold"]) == ({"gold", "client"}, detour)
    before = site.ted.state
    site.apply(gold + 'bandwidth = "35000M"')
    assert site.ted.state is before

    accepted = site.apply(gold + 'bandwidth = "90G"')
    last = site.call("history", name="gold")[-1]
    assert (last["path"]["links"], last["cause"]) == (
        ["lis-mad"],
        "it was changed in the policy file",
    )
    assert site.ted.state.get_reserved_bandwidth(detour[0]) == 0

    site.path.write_text(GOLD.replace("Madrid", "Madird"))  # A restart checks no names.
    misspelt = PolicyFile(str(site.path))
    assert (
        "gold" in enforce(site.ted, misspelt.policies.values(), misspelt.locate_policy).unresolved
    )
    assert site.get_links()["gold"] == ("lis-mad",)

    site.call("update", changes=[{"op": "remove_node", "id": "Madrid"}])
    site.apply(gold + 'bandwidth = "90G"\n[client]\nsrc = "Riga"\ndst = "Oslo"', accepted)
    assert site.get_links()["gold"] is None and site.get_links()["client"]
    (down,) = site.call("reservations", state="down", detail=True)
    assert "there is no node 'Madrid'" in down["reason"]
    site.apply("# None.")
    assert site.get_links() == {}
