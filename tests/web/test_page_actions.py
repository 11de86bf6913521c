"""The page's actions, its contact with the daemon and its panels on routers, in Chromium."""

import json
import re
import runpy
import signal
import socket
import sys
from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime
from pathlib import Path
from struct import pack
from threading import Thread

import pytest
from peer import wait_until
from selenium.webdriver.support.select import Select
from web_page import Page, open_browser
from web_site import Site

sys.path += [str(Path(__file__).parents[1] / name) for name in ("pcep", "bgpls")]
import harness
import ls_wire
import pcc

ARROW = " \u2192 "


@pytest.fixture(scope="module")
def browser():
    with open_browser() as browser:
        yield browser


@pytest.fixture
def open_page(browser, start_daemon, tmp_path):
    """Return a function that starts a daemon, and opens its page with a write token."""
    (tmp_path / "tokens").write_text("alice write changes")
    with ExitStack() as cleanup:

        def start(*flags, get_url=lambda site: site.url):
            site = Site(start_daemon, "--http-tokens", tmp_path / "tokens", *flags)
            cleanup.enter_context(site.client)
            cleanup.callback(browser.get, "about:blank")
            page = Page(browser, site)
            browser.get(get_url(site))
            page.wait_for("dialog[open]", "needs a token")
            page.find("dialog input").send_keys("changes\n")
            page.wait_for("#contact", "live")
            return page

        yield start


def fill_in(page, **texts):
    for field, text in texts.items():
        element = page.find("#" + field.replace("_", "-"))
        element.clear()
        element.send_keys(text)


def click(page, selector):
    """Click an element, even if a poll is about to replace it."""
    script = "const e = document.querySelector(arguments[0]); e?.click(); return Boolean(e)"
    wait_until(lambda: page.browser.execute_script(script, selector))


def get_policy(page, name):
    return next(entry for entry in page.client.reservations() if entry["name"] == name)


def test_an_action_does_what_its_preview_showed_or_is_refused(open_page, backbone):
    page = open_page("--topology", backbone)
    client = page.client
    fill_in(page, drain_id="sto-hel\n")
    page.wait_for("#drain", "0 would have no path")
    client.reserve("late", "Stockholm", "Helsinki", bandwidth="20G")
    page.find("#drain .confirm").click()
    page.wait_for("#drain output.refusal", "Nothing was changed")
    page.wait_for("#drain", "1 would have no path")
    assert client.overrides() == [] and get_policy(page, "late")["state"] == "up"

    fill_in(page, drain_id="waw-rix")
    assert not page.find("#drain .confirm").is_displayed()
    fill_in(page, drain_id="sto-hel\n")
    page.wait_for("#drain .confirm:not([hidden])", "Force the drain")
    client.update([{"op": "set_link", "id": "lis-mad", "metrics": {"delay": 9000}}])
    page.find("#drain .confirm").click()
    page.browser.switch_to.alert.accept()
    page.wait_for("#drain output.success", "1 left with no path")
    assert "would" not in page.find("#drain").text and get_policy(page, "late")["state"] == "down"

    page.find("#drain-request [value=undrain]").click()
    page.wait_for("#drain", "Undrain link sto-hel (Stockholm \u2192 Helsinki)?")
    page.find("#drain .confirm").click()
    page.wait_for("#drain output.success", "Undrained link sto-hel")
    assert get_policy(page, "late")["state"] == "up"

    client.release("late")
    client.reserve("gold", "Warsaw", "Riga", minimize="hops")
    for drained in (True, False):
        client.update([{"op": "set_link", "id": "waw-rix", "drained": drained}])
    page.wait_for("#reservations", "gold")
    click(page, "#reservations button")
    page.wait_for("#policy-actions:not([hidden])", "Release")
    for button, preview, outcome in (
        ("#reoptimize", "1 would move", "1 moved"),
        ("#release", "Release policy gold?", "Released policy gold"),
    ):
        page.find(button).click()
        page.wait_for("#policy-preview", preview)
        page.find("#policy-preview .confirm").click()
        page.wait_for("#policy-preview output.success", outcome)
    assert client.reservations() == []
    assert "audit who=alice via=http" in page.site.daemon.log


def test_reserve_takes_and_then_shows_the_path_that_was_shown(open_page, backbone):
    page = open_page("--topology", backbone)
    fill_in(page, src="Lisbon", dst="Warsaw\n")
    page.wait_for("#pareto", "on the curve")
    click(page, "#pareto tbody tr:last-child button")
    front = page.client.pareto("Lisbon", "Warsaw", metrics=["delay", "cost"])["paths"]
    assert page.get_texts("#route .stops") == [ARROW.join(front[-1]["nodes"])]
    fill_in(page, reserve_name="  \n")
    page.wait_for("#reserve-outcome.refusal", "needs a name")
    fill_in(page, reserve_name="cheap\n")
    page.wait_for("#reserve-outcome.success", "Reserved cheap")
    assert get_policy(page, "cheap")["path"]["links"] == front[-1]["links"] != front[0]["links"]

    fill_in(page, src="Hamburg", dst="Berlin", bandwidth="60G\n")
    page.wait_for("#route:not(.waiting)", "Hamburg \u2192 Berlin")
    fill_in(page, reserve_name="cheap\n")
    page.wait_for("#reserve-outcome.refusal", "use another name")
    fill_in(page, reserve_name="wide\n")
    page.wait_for("#route", "Policy wide")
    page.client.update([{"op": "set_node", "id": "Oslo", "up": False}])
    page.wait_for("#headline", "22 nodes (1 down)")
    assert page.get_texts("#route .stops") == ["Hamburg \u2192 Berlin"]
    assert not page.find("#reserve").is_displayed()
    page.find("#find").click()
    page.wait_for("#route", "Hamburg \u2192 Frankfurt \u2192 Berlin")
    assert page.get_texts("#reserve-outcome") == [""]


class Relay:
    """A TCP relay to the daemon, whose connections a test can cut."""

    def __init__(self):
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.is_cut = False
        self._sockets = []

    def start(self, site):
        Thread(target=self._accept_connections, args=[site.port], daemon=True).start()
        return f"http://127.0.0.1:{self.listener.getsockname()[1]}/"

    def cut(self):
        self.is_cut = True
        while self._sockets:
            with closing(self._sockets.pop()) as connection, suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def close(self):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()
        self.cut()

    def _accept_connections(self, port):
        with suppress(OSError):
            while client := self.listener.accept()[0]:
                if self.is_cut:
                    client.close()
                    continue
                server = socket.create_connection(("127.0.0.1", port))
                self._sockets += client, server
                for ends in ((client, server), (server, client)):
                    Thread(target=self._copy_bytes, args=ends, daemon=True).start()

    def _copy_bytes(self, source, destination):
        with suppress(OSError):
            while data := source.recv(65536):
                destination.sendall(data)
            destination.shutdown(socket.SHUT_WR)


def test_the_badge_tells_of_a_cut_or_a_frozen_daemon_and_the_panels_recover(open_page, backbone):
    with closing(Relay()) as relay:
        page = open_page("--topology", backbone, get_url=relay.start)
        page.client.reserve("gold", "Lisbon", "Riga")
        page.wait_for("#reservations", "gold")
        relay.cut()
        page.wait_for("#contact", "no contact")
        fill_in(page, policy_search="riga", src="Oslo", dst="Riga\n", drain_id="waw-rix\n")
        fill_in(page, journal_name="gold")
        expected_texts = {"#reservations": "gold", "#route": "Found", "#drain": "1 would move"}
        expected_texts["#journal"] = "gold created"
        for panel in expected_texts:
            page.wait_for(panel, "did not answer")
        relay.is_cut = False  # The version stays the same, so only retries can restore the panels.
        for panel, text in (expected_texts | {"#contact": "live", "#pareto": "curve"}).items():
            page.wait_for(panel, text)

        page.site.daemon.process.send_signal(signal.SIGSTOP)
        try:
            wait_until(lambda: page.get_texts("#contact") == ["not responding"], 10)
            assert "What you see is from" in page.find("#contact-notice").text
        finally:
            page.site.daemon.process.send_signal(signal.SIGCONT)
        page.wait_for("#contact", "live")
        assert not page.find("#contact-notice").is_displayed()


def test_install_states_follow_a_pcep_router(open_page, tmp_path):
    topology = harness.build_topology()
    for node in topology["nodes"]:
        node["name"] = f"host-{node['id']}"
    (tmp_path / "topology.json").write_text(json.dumps(topology))
    page = open_page("--topology", tmp_path / "topology.json", "--pcep", "127.0.0.1:0")
    page.click("r1")
    page.click("r4")
    page.wait_for("#route", "host-r1 \u2192 host-r3 \u2192 host-r4")
    assert page.find("#src").get_property("value") == "host-r1"
    page.client.reserve("gold", "r1", "r4", minimize="igp", bounds={"delay": "10ms"})
    page.wait_for("#reservations", "no session")
    click(page, "#reservations button")
    port = int(re.search(r"pcep listens on \S*:(\d+)", page.site.daemon.log)[1])
    with closing(pcc.Pcc(port, [])) as router:
        router.send(pcc.END_OF_SYNC)
        initiate = router.read()
        page.wait_for("#policy", "has not confirmed")
        page.wait_for("#peers", "host-r1")
        flags = {"flags": harness.CREATED, "srp": initiate.srp}
        router.send(pcc.encode_report(1, "gold", initiate.hops, **flags))
        page.wait_for("#policy-counts", "1 installed")

        page.client.update([{"op": "set_link", "id": "24", "drained": True}])
        srp = pcc.encode_object(pcc.SRP, pack("!II", 0, router.read().srp))
        router.send(pcc.encode_message(pcc.PCERR, srp, pcc.encode_object(pcc.ERROR, b"\0\0\x13\1")))
        page.wait_for("#reservations", "rejected")
        page.wait_for("#policy", "The head-end rejected it")
        page.wait_for("#policy", "last reported 12 (host-r1 \u2192 host-r2)")
        slow = {"op": "set_link", "metrics": {"delay": 50_000}}
        page.client.update([slow | {"id": "13"}, slow | {"id": "14"}])
        page.wait_for("#reservations", "exceeds delay")
        page.wait_for("#journal", "delay 1 ms to 50 ms")


def test_a_suspect_bgp_ls_report_is_shown_and_accepted(open_page):
    ring = [(number, number % 12 + 1) for number in range(1, 13)]
    page = open_page("--bgp-ls", "127.0.0.1:0")
    data = ls_wire.encode_open() + ls_wire.KEEPALIVE + ls_wire.encode_rib(*ring)
    port = ls_wire.get_listen_port(page.site.daemon)
    with ls_wire.connect(port, data + ls_wire.END_OF_RIB) as router:
        page.wait_for("#headline", "24 links")
        assert page.find("#minimize").get_property("value") == "delay"
        router.sendall(ls_wire.withdraw(b"".join(ls_wire.encode_link(*pair) for pair in ring[2:])))
        page.wait_for("#suspects", "bgp-ls 127.0.0.1 is not applied")
        page.find("#review-report").click()
        first_reason = page.client.peers()[0]["reason"]
        page.wait_for("#report-preview", first_reason)
        router.sendall(ls_wire.encode_rib(ring[2]))  # The report now loses two links fewer.
        wait_until(lambda: page.client.peers()[0]["reason"] != first_reason)
        page.find("#report-preview .confirm").click()
        page.wait_for("#report-preview output.refusal", "Nothing was changed")
        page.wait_for("#report-preview", page.client.peers()[0]["reason"])
        assert page.client.status()["links"] == 24
        page.find("#report-preview .confirm").click()
        page.wait_for("#report-preview output.success", "Accepted")
        assert page.client.status()["links"] == 6
        wait_until(lambda: not page.find("#suspect-notice").is_displayed())


def test_planes_maintenance_and_the_journal(open_page, backbone):
    page = open_page("--topology", backbone.with_name("planes.json"))
    client = page.client
    page.wait_for("#plane", "Flex-Algo 128")
    fill_in(page, src="London", dst="Milan\n")
    Select(page.find("#plane")).select_by_value("dataplane=srv6&flex_algorithm=128")
    path = client.route("London", "Milan", flex_algorithm=128, dataplane="srv6")["path"]
    page.wait_for("#route:not(.waiting)", f"SIDs: {path['segments'][0]['sid']}")
    fill_in(page, reserve_name="fast\n")
    page.wait_for("#reservations", "Flex-Algo 128, SRv6")
    assert get_policy(page, "fast")["path"]["segments"] == path["segments"]

    version = client.status()["version"]
    client.schedule_maintenance("splice", links=path["links"][:1], force=True)
    client.schedule_maintenance("future", nodes=["Milan"], start="2999-01-01T00:00:00Z", force=True)
    page.wait_for("#window-counts", "1 active, 1 scheduled")
    page.wait_for("#journal", "was drained")
    click(page, f"#journal [data-at='{version}']")
    page.wait_for("#past-title", f"version {version}")
    assert "drained" not in page.find("#headline").text and page.find("#journal").is_displayed()
    page.find("#past-exit").click()
    page.wait_for("#headline", "drained")

    click(page, "#windows button")
    page.find("#cancel-window").click()
    page.wait_for("#window-preview", "Cancel maintenance splice?")
    page.find("#window-preview .confirm").click()
    page.wait_for("#window-preview output.success", "Cancelled maintenance splice")
    assert [window["name"] for window in client.list_maintenance()] == ["future"]


def test_a_tactical_policy_shows_its_origin(open_page, backbone):
    page = open_page("--topology", backbone)
    replay = runpy.run_path(backbone.with_name("replay_traffic.py"))["Replay"](page.client)
    morning = datetime(2026, 3, 2, 9, tzinfo=UTC).timestamp()
    assert any(replay.report_sample(morning + 300 * index) for index in range(100))
    assert page.client.mitigate_congestion()["added"]
    page.wait_for("#reservations", "tactical (congestion)")
    click(page, "#reservations button")
    page.wait_for("#policy", "Congestion mitigation made this")
    assert "{" not in page.get_texts("#policy")[0]  # Its explicit segments are listed by name.
