"""The map's loads, history, navigation and past, in Chromium."""

import json
import os
import random
import runpy
import subprocess
import sys
from contextlib import ExitStack
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread

import pytest
from cases import generate_grid
from peer import wait_until
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select
from web_page import Page, open_browser
from web_site import Site

import nmmcp

ORANGE, CRIMSON, BROWN = "#e8642c", "#c2185b", "#8d6e63"
HATCH, DOWN, ROUTE = "#5d6877", "#c62839", "#7a3ff2"
DRAIN_PREVIEW, UNDRAIN_PREVIEW = "#7fdbe6", "#a5e887"
MIDNIGHT = datetime(2026, 3, 2, tzinfo=UTC).timestamp()


class MapPage(Page):
    def evaluate(self, expression, *arguments):
        """Return the value of a JavaScript `expression`, which can use `map` and `args`."""
        script = f"""const args = [...arguments], done = args.pop();
            import("./map.js").then(({{map}}) => done({expression}));"""
        return self.browser.execute_async_script(script, *arguments)

    def get_band_label(self, link_id):
        return self.evaluate("map.links.get(args[0]).band.label", link_id)

    def get_centre(self):
        size = self.find("#map").size
        return complex(size["width"], size["height"]) / 2

    def send_keys(self, *keys):
        ActionChains(self.browser, 0).send_keys(*keys).perform()

    def send_touches(self, *steps):
        """Each step has the canvas position of every finger. They lift after the last step."""
        corner = self.find("#map").rect
        for index, positions in enumerate([*steps, ()]):
            kind = "touchMove" if 0 < index < len(steps) else "touchEnd" if index else "touchStart"
            points = [
                {"id": finger, "x": corner["x"] + point.real, "y": corner["y"] + point.imag}
                for finger, point in enumerate(positions)
            ]
            parameters = {"type": kind, "touchPoints": points}
            self.browser.execute_cdp_cmd("Input.dispatchTouchEvent", parameters)

    def list_visible_buttons(self):
        script = """return [...document.querySelectorAll("button[id]")]
            .filter(button => button.checkVisibility()).map(button => button.id)"""
        return set(self.browser.execute_script(script))


@pytest.fixture(scope="module")
def browser():
    with open_browser() as browser:
        yield browser


@pytest.fixture
def create_page(browser, start_daemon, backbone, tmp_path):
    def create_page(*flags, topology=backbone, is_writable=False):
        if is_writable:
            (tmp_path / "tokens").write_text("alice write changes")
            flags = (*flags, "--http-tokens", tmp_path / "tokens")
        site = Site(start_daemon, "--topology", topology, *flags)
        cleanup.enter_context(site.client)
        if is_writable:
            browser.get(f"{site.url}healthz")
            browser.execute_script("sessionStorage.setItem('nmmcp-token', 'changes')")
        return MapPage(browser, site)

    with ExitStack() as cleanup:
        yield create_page
        browser.get("about:blank")


def test_measured_load_by_direction_with_stale_and_missing_samples(create_page):
    page = create_page("--congestion-mode", "off", "--congestion-threshold", "60%")
    page.client.report_traffic(MIDNIGHT, {"lis-lon": 99e9, "ber-waw": 10e9})
    for minute in (30, 31, 32):
        rates = {"ber-waw": 70e9, "ber-waw:rev": 1e9, "waw-rix": 12e9, "par-fra": 80e9}
        page.client.report_traffic(MIDNIGHT + 60 * minute, rates | {"dub-lon": -1})
    page.open()
    page.wait_for("#busiest", "2 above 60%, 1 stale, 1 invalid, 66 with no sample")
    assert page.get_texts("#busiest button") == [
        *("waw-rix", "ber-waw", "par-fra", "ber-waw:rev"),
        *("lis-lon", "dub-lon"),
    ]
    assert page.get_texts("#busiest strong") == ["120.0%", "70.0%", "20.0%", "1.0%"]
    labels = [*map(page.get_band_label, ("ber-waw", "ber-waw:rev", "lis-lon", "lis-mad"))]
    assert labels == ["to 100%", "to 15%", "stale or invalid", "no sample"]
    assert set(labels) < set(page.get_texts("#legend .key"))
    wait_until(lambda: page.has_colour_between("Warsaw", "Riga", CRIMSON))
    assert page.has_colour_between("Berlin", "Warsaw", ORANGE)
    assert page.has_colour_between("Lisbon", "London", BROWN)

    page.find("#busiest tr:nth-child(2) button").click()
    page.wait_for("#element", "the threshold, 60%")
    assert page.get_texts("#element h3") == ["Berlin \u2192 Warsaw"]
    path = page.find("#element .history-line").get_attribute("d")
    assert (path.count("M"), path.count("L")) == (2, 2)  # The line breaks where samples are lost.
    page.client.report_traffic(MIDNIGHT + 60 * 33, {"ber-waw": 5e9})
    page.wait_for("#element", "5.0%")
    assert page.list_console_errors() == []


def test_a_recommendation_is_applied_marked_and_withdrawn(create_page, backbone):
    """The traffic is that of `make run REPLAY=recommend`."""
    page = create_page(is_writable=True)
    replay = runpy.run_path(backbone.with_name("replay_traffic.py"))["Replay"](page.client)
    times = (MIDNIGHT + 9 * 3600 + 300 * index for index in range(100))
    while not replay.report_sample(next(times)):
        pass
    expected = page.client.mitigate_congestion(dry_run=True)
    assert expected["initial_max_utilisation"] > 0.8 > expected["max_utilisation"]
    page.open()
    page.wait_for("#recommendation", f"to {expected['max_utilisation']:.1%}")
    link_id = expected["changes"][0]["link"]
    page.wait_for("#recommendation", f"{expected['predicted_utilisations'][link_id]:.1%}")
    assert page.get_band_label(link_id) == "to 100%" and page.client.reservations() == []

    page.find("#mitigate").click()
    page.wait_for("#congestion output", "Applied")
    assert [policy["name"] for policy in page.client.reservations()] == expected["added"]
    page.find("#busiest button").click()
    replay.report_sample(next(times))
    page.wait_for("#busiest", "0 above 80%")
    page.wait_for("#element .related", f"add {expected['added'][0]}")

    while page.client.reservations():
        for _ in range(6):
            replay.report_sample(next(times))
        page.client.mitigate_congestion()
    page.wait_for("#element .related", f"remove {expected['added'][0]}")
    page.wait_for("#tactical-changes", "no longer needed")
    assert "mitigate" not in page.list_visible_buttons() and page.list_console_errors() == []

    replay.report_sample(MIDNIGHT + 20 * 3600)
    page.wait_for("#recommendation", "cph-sto")
    page.evaluate("void Object.defineProperty(document, 'hidden', {value: true})")  # No more polls.
    replay.report_sample(MIDNIGHT + 34 * 3600)
    page.find("#mitigate").click()
    page.wait_for("#congestion output.refusal", "the changes are now")
    assert page.client.reservations() == []


def test_the_demo_replays_traffic_and_stops(backbone):
    with TemporaryDirectory() as directory:  # tmp_path is too long for a Unix socket's path.
        address = f"unix:{directory}/nmmcp.sock"
        environment = os.environ | {
            "NMMCP_ADDRESS": address,
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "REPLAY": "recommend",
            "HTTP": "127.0.0.1:0",
            "TMPDIR": directory,
        }
        command = ["sh", backbone.with_name("demo.sh")]
        with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as demo:
            try:
                assert any("enter the token" in line for line in demo.stdout)
                with nmmcp.Client(address) as client:
                    assert len(wait_until(lambda: client.get_traffic()["links"])) == 72
            finally:
                demo.terminate()
        assert demo.returncode == 0 and not [*Path(directory).glob("tmp.*")]


def test_a_lost_source_is_shown(create_page):
    class FailingHandler(BaseHTTPRequestHandler):
        """It implements no method, so it answers every request with the status 501."""

    with HTTPServer(("127.0.0.1", 0), FailingHandler) as server:
        Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        page = create_page("--prometheus", url, "--prometheus-every", "0.1")
        page.open()
        page.wait_for("#load-alerts", "has been lost since")
        server.shutdown()
    assert page.client.get_traffic()["alerts"][0]["source"] in page.find("#load-alerts").text


def test_the_plan_is_ranked_with_its_own_scale_and_age(create_page):
    page = create_page("--plan-method", "min-utilisation")
    ends = [("Lisbon", "Madrid"), ("Berlin", "Warsaw"), ("Oslo", "Stockholm")]
    page.client.set_demands(
        [
            {"id": src, "src": src, "dst": dst, "bandwidth": f"{rate}G", "bounds": {"hops": 1}}
            for (src, dst), rate in zip(ends, (4, 20, 14), strict=True)
        ]
    )
    page.open()
    Select(page.find("#load")).select_by_value("planned")
    page.wait_for("#busiest", "seconds ago, for version")
    link_ids = page.get_texts("#busiest button")
    assert link_ids == ["ber-waw", "osl-sto", "lis-mad"]
    assert [*map(page.get_band_label, link_ids)] == ["to 20%", "to 15%", "to 6%"]


def test_previewed_drained_and_undrained_links_look_different(create_page):
    def wait_for_colours(*expected):
        wait_until(
            lambda: (
                set(expected)
                == {
                    colour
                    for colour in (HATCH, DRAIN_PREVIEW, UNDRAIN_PREVIEW)
                    if page.has_colour_between("Stockholm", "Helsinki", colour)
                }
            )
        )

    page = create_page(is_writable=True)
    page.open()
    assert page.get_texts("#state-legend .key")[1:] == [
        "drained",
        "drain preview",
        "undrain preview",
    ]
    Select(page.find("#drain-kind")).select_by_value("srlg")
    page.find("#drain-id").send_keys("108")
    for action, preview_colours, result_colours in (
        ("drain", [DRAIN_PREVIEW], [HATCH]),
        ("undrain", [HATCH, UNDRAIN_PREVIEW], []),
    ):
        page.find(f"#drain-request [value={action}]").click()
        wait_for_colours(*preview_colours)
        page.find("#drain .confirm").click()
        wait_for_colours(*result_colours)


def test_houston_by_keyboard_and_by_touch(create_page, data):
    topology = data / "zoo" / "graphml" / "Kdl.graphml"
    link = next(link for link in nmmcp.load(topology).links.values() if link.src == "Houston")
    page = create_page("--congestion-mode", "off", topology=topology)
    page.client.report_traffic(links={link.id: 7e9, link.twin: 7e9})

    def get_length():
        return abs(page.get_position("Houston") - page.get_position(link.dst))

    page.open()
    fitted_length = get_length()
    page.send_keys(Keys.TAB, "houstn", Keys.ENTER)
    page.wait_for("#map-matches", "No node or link")
    page.send_keys(Keys.BACKSPACE, Keys.ENTER)
    page.wait_for("#element", "7 Gbit/s")
    assert page.get_texts("#element button")[0] == link.id and get_length() > 3 * fitted_length
    assert page.get_position("Houston") == pytest.approx(page.get_centre(), abs=1)
    length = get_length()
    page.send_keys(Keys.TAB, "-", Keys.LEFT)
    assert get_length() == pytest.approx(length / 1.6)
    assert page.get_position("Houston") == pytest.approx(page.get_centre() + 60, abs=1)
    page.send_keys(*[Keys.TAB] * 5, Keys.ENTER)
    page.wait_for("#element h3", f"Houston \u2192 {link.dst}")
    page.send_keys(Keys.ESCAPE)
    assert not page.find("#inspector").is_displayed()

    start = page.get_position("Houston")
    page.send_touches([start], [start - 20j], [start - 30 - 40j])
    wait_until(lambda: abs(page.get_position("Houston") - (start - 30 - 40j)) < 1)
    middle = page.get_position("Houston")
    page.send_touches(*([middle - offset, middle + offset] for offset in (40, 60, 80)))
    wait_until(lambda: get_length() == pytest.approx(2 * length / 1.6, rel=0.01))
    assert page.get_position("Houston") == pytest.approx(middle, abs=1)
    assert page.find("#src").get_property("value") == ""  # Neither gesture was a tap.
    page.send_touches([(middle + page.get_position(link.dst)) / 2 + 5])
    page.wait_for("#tip", "measured 7 Gbit/s")
    assert page.find("#tip").text.startswith(link.id) and page.list_console_errors() == []


def test_the_past_is_marked_and_cannot_be_written(create_page):
    page = create_page(is_writable=True)
    page.client.reserve("gold", "Warsaw", "Riga", bandwidth="9.5G", minimize="hops")
    time_before_failure = datetime.now(UTC)
    page.client.release("gold")
    page.client.update([{"op": "set_link", "id": "waw-rix", "up": False}])
    page.open()
    wait_until(lambda: page.has_colour_between("Warsaw", "Riga", DOWN))
    live_buttons = page.list_visible_buttons()

    def enter_time(time):
        script = "Object.assign(arguments[0], {step: 'any', value: arguments[1]})"
        text = time.replace(tzinfo=None).isoformat(timespec="milliseconds")
        page.browser.execute_script(script, page.find("#past-time"), text)
        page.find("#past-request button").click()

    enter_time(time_before_failure)
    page.wait_for("#past-title", f"The past: {time_before_failure:%Y-%m-%d %H:%M:%S} UTC")
    wait_until(lambda: page.has_colour_between("Warsaw", "Riga", ORANGE))
    page.find("#past-policy-list button").click()
    wait_until(lambda: page.has_colour_between("Warsaw", "Riga", ROUTE))
    page.click("Lisbon")
    page.wait_for("#element h3", "Lisbon")
    assert page.find("#src").get_property("value") == ""
    assert page.list_visible_buttons() == {
        *("past-earlier", "past-later", "past-exit", "journal-older", "journal-newer"),
        *("zoom-in", "zoom-out", "fit", "inspector-close"),
    }
    page.find("#past-later").click()
    page.wait_for("#past-policy-list", "There were none")
    enter_time(datetime(2001, 1, 1))
    page.wait_for("#note", "where the journal begins")

    page.find("#past-exit").click()
    wait_until(lambda: page.list_visible_buttons() - {"inspector-close"} == live_buttons)
    wait_until(lambda: page.has_colour_between("Warsaw", "Riga", DOWN))
    assert page.list_console_errors() == []


def test_host_names_are_shown_and_stay_text(create_page):
    name, link_id = (
        f'<i class="planted">{word}&amp;\'"</i>' for word in ("\u0141\u00f3d\u017a", "x")
    )
    page = create_page("--congestion-mode", "off")
    nodes = [{"id": "10.0.0.1", "name": name}, {"id": "10.0.0.2", "name": "core2", "up": False}]
    link = {"id": link_id, "src": "10.0.0.1", "dst": "10.0.0.2", "capacity": 10}
    page.client.load({"nodes": nodes, "links": [link]})
    page.client.report_traffic(links={link_id: 5})
    page.open()
    page.wait_for("#headline", "2 nodes (1 down)")
    page.wait_for("#busiest", f"{link_id}{name} \u2192 core2")
    page.find("#map-query").send_keys("odz\n")
    page.wait_for("#element h3", f"{name} (10.0.0.1)")
    page.find("#element button").click()
    page.wait_for("#element h3", f"{name} \u2192 core2")
    page.click("10.0.0.1", "10.0.0.2")
    page.wait_for("#tip", f"{link_id}, {name} \u2192 core2: measured 5 bit/s, 50.0%")
    assert page.browser.find_elements(By.CSS_SELECTOR, ".planted, i") == []


def test_a_sample_or_a_policy_does_not_resend_the_network(start_daemon):
    site = Site(start_daemon, "--congestion-mode", "off")
    document = generate_grid(random.Random(1), 32)
    link_ids = [link["id"] for link in document["links"]]

    def fetch_next_scene(previous):
        path = f"/view/scene?etag={previous['etag']}&map_etag={previous['map_etag']}"
        text = wait_until(lambda: site.get(path).text)
        assert len(text) < len(link_ids) + 12_000
        return json.loads(text)

    with site.client as client:
        client.load(document)
        first = site.fetch_scene()
        client.report_traffic(links=dict.fromkeys(link_ids, 1.0))
        second = fetch_next_scene(first)
        assert second["load"] == "measured" and len(second["band_indexes"]) == len(link_ids)
        assert "map" not in second and second["state_tag"] == first["state_tag"]
        client.reserve("gold", "0,0", "9,9")
        third = fetch_next_scene(second)
        assert "map" not in third and third["state_tag"] != first["state_tag"]
    assert site.get("/view/scene?at=yesterday").status == 400
