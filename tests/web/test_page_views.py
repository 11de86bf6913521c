"""The daemon's side of the page's previews and panels, without a browser."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

import nmmcp
from nmmcp.engine.budget import Budget
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.database import Ted
from nmmcp.ted.state import State
from nmmcpd.core.calls import ClientContext
from nmmcpd.core.preconditions import current_precondition
from nmmcpd.core.report_guard import ReportGuard
from nmmcpd.core.service import Service
from nmmcpd.northbound.web.journal_panel import VERSIONS_PER_PAGE
from nmmcpd.northbound.web.views import Views


class Console:
    def __init__(self, topology):
        self.service = Service(Ted(State(Snapshot(nmmcp.load(topology), Settings()))))
        self.context = ClientContext(lambda *_: None)

    def call(self, method, **options):
        return self.service.call(method, options, self.context).run(Budget())

    def fetch_view(self, view, /, **options):
        return Views(self.service).create_job(view, options, self.context).run(Budget())

    def set_link(self, link_id, **fields):
        return self.call("update", changes=[{"op": "set_link", "id": link_id, **fields}])

    def assert_refused(self, code="conflict", **options):
        state = self.service.state
        with pytest.raises(nmmcp.NmmcpError) as error:
            self.fetch_view("apply", **options)
        assert error.value.code == code and self.service.state is state


@pytest.fixture
def console(backbone):
    return Console(backbone)


DRAIN = {"action": "drain", "kind": "link", "id": "waw-rix"}


def test_an_etag_is_valid_only_for_its_action_and_outcome(console):
    etag = console.fetch_view("preview", **DRAIN)["etag"]
    console.assert_refused(**DRAIN | {"id": "sto-hel"}, etag=etag)
    console.assert_refused(**DRAIN | {"action": "undrain"}, etag=etag)
    console.call("reserve", name="gold", src="Warsaw", dst="Riga", minimize="delay")
    console.assert_refused(**DRAIN, etag=etag, force=True)

    etag = console.fetch_view("preview", **DRAIN)["etag"]
    console.set_link("lis-mad", metrics={"delay": 9000})
    console.context.read_only = True
    console.assert_refused("forbidden", **DRAIN, etag=etag)
    console.context.read_only = False
    assert "1 moved" in console.fetch_view("apply", **DRAIN, etag=etag)["text"]
    console.assert_refused(**DRAIN, etag=etag)


def test_a_drain_that_strands_a_policy_needs_force(console):
    console.call("reserve", name="gold", src="Warsaw", dst="Riga", bounds={"hops": 1}, strict=True)
    preview = console.fetch_view("preview", **DRAIN)
    assert preview["force"]
    console.assert_refused(**DRAIN, etag=preview["etag"])
    result = console.fetch_view("apply", **DRAIN, etag=preview["etag"], force=True)
    assert "1 left with no path" in result["text"]


@pytest.mark.parametrize("action", ["release", "reoptimize"])
def test_an_action_on_a_replaced_policy_is_refused(console, action):
    console.call("reserve", name="gold", src="Warsaw", dst="Riga")
    etag = console.fetch_view("preview", action=action, id="gold")["etag"]
    console.call("release", name="gold")
    console.call("reserve", name="gold", src="Lisbon", dst="Madrid")
    console.assert_refused(action=action, id="gold", etag=etag)


def test_a_precondition_sees_the_state_that_the_write_changes(console):
    checked_versions = []

    def check_while_others_write(state):
        checked_versions.append(state.snapshot.version)
        if len(checked_versions) < 3:
            pool.submit(console.set_link, "lis-mad", capacity=len(checked_versions)).result()

    with ThreadPoolExecutor(1) as pool, current_precondition.set(check_while_others_write):
        version = console.set_link("waw-rix", drained=True)["version"]
    assert checked_versions == [version - 3, version - 2, version - 1]


def test_the_journal_pages_through_every_version_once(console):
    versions = [
        console.set_link("lis-mad", metrics={"cost": 100 + index})["version"]
        for index in range(VERSIONS_PER_PAGE + 3)
    ]
    first = console.fetch_view("journal", kind="link")
    second = console.fetch_view("journal", kind="link", before=first["older"])
    rows = (first["html"] + second["html"]).split("data-at=")[1:]
    assert [int(json.loads(row.split()[0])) for row in rows] == versions[::-1]
    assert second["older"] is None and "cost 100 to 101" in second["html"]


def test_reserve_with_links_takes_exactly_that_path_or_changes_nothing(console):
    request = {"src": "Hamburg", "dst": "Berlin", "bandwidth": "60G", "minimize": "delay"}
    detour = console.call("paths", **request)["paths"][1]["links"]
    for _ in range(2):
        answer = console.call("reserve", name="gold", links=detour, **request)
        assert answer["path"]["links"] == detour
    state = console.service.state
    for options, message in (
        ({"name": "gold", "links": ["ham-ber"]}, "reserved for another path"),
        ({"links": ["ham-ber"], "bandwidth": "101G"}, "does not meet the request"),
        ({"links": ["lis-mad"]}, "does not meet the request"),
        ({"links": ["ham-ber"], "bounds": {"delay": 1}}, "does not meet the request"),
        ({"links": ["ham-bre"]}, "there is no link"),
        ({"links": ["ham-ber"], "standby": "link"}, "cannot go with standby"),
        ({"name": " \u200b\t"}, "name is blank"),
    ):
        with pytest.raises(nmmcp.NmmcpError, match=message):
            console.call("reserve", **{"name": "other", **request, **options})
    with pytest.raises(nmmcp.NmmcpError, match="name is blank"):
        console.call("schedule_maintenance", name=" ", links=["ham-ber"])
    assert console.service.state is state


def test_a_preview_says_if_its_subject_is_already_in_that_state(console):
    def get_html(action):
        return console.fetch_view("preview", action=action, kind="srlg", id="101")["html"]

    assert "not drained" in get_html("undrain") and "already" not in get_html("drain")
    console.set_link(console.service.snapshot.network.srlgs[101][0], drained=True)
    assert "not drained" not in get_html("undrain")
    console.call("update", changes=[{"op": "set_srlg", "id": 101, "drained": True}])
    assert "already drained" in get_html("drain")


def test_only_the_suspect_report_that_was_previewed_is_accepted(console):
    service = console.service
    network = service.state.reported
    link_ids = [link.id for link in network.links.values() if link.src < link.dst]
    guard = ReportGuard("feed", service)
    peer = {"protocol": "feed", "address": "test"}
    service.add_peer_list(lambda: [peer | guard.suspicion.build_peer_fields()])
    service.add_report_acceptor(guard.acceptor)

    def submit_report(down_ids):
        down = {link: replace(network.links[link], up=False) for link in down_ids}
        guard.submit(None, replace(network, links={**network.links, **down}))

    submit_report(link_ids[1:])
    reason = guard.suspicion.reason
    etag = console.fetch_view("preview", action="accept")["etag"]
    submit_report(link_ids[:-1])
    assert guard.suspicion.reason == reason
    console.assert_refused(action="accept", etag=etag)

    def accept_while_another_thread_tries_the_lock():
        assert not pool.submit(guard.acceptor.lock.acquire, blocking=False).result()
        return guard.accept()

    etag = console.fetch_view("preview", action="accept")["etag"]
    service.report_acceptors[0] = guard.acceptor._replace(
        accept=accept_while_another_thread_tries_the_lock
    )
    with ThreadPoolExecutor(1) as pool:
        console.fetch_view("apply", action="accept", etag=etag)
    assert {link.id for link in service.state.reported.links.values() if not link.up} == {
        *link_ids[:-1]
    }


def test_a_reason_has_host_names(console):
    console.call("update", changes=[{"op": "set_node", "id": "Riga", "name": "rix-1", "up": False}])
    assert (
        "to rix-1; rix-1 is down" in console.fetch_view("route", src="Warsaw", dst="Riga")["html"]
    )


def test_a_policy_lists_what_it_could_not_avoid(console):
    console.call("reserve", name="gold", src="Warsaw", dst="Riga", avoid_nodes=["Riga", "Oslo"])
    assert "Not avoided: node Riga<" in console.fetch_view("policy", name="gold")["html"]
