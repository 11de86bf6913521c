"""The live map in Chromium."""

import random

import networkx
import pytest
from cases import generate_grid
from peer import wait_until
from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select
from web_page import Page, open_browser
from web_site import Site

ROUTE, DOWN, FULL, DRAIN = "#7a3ff2", "#c62839", "#e8642c", "#7fdbe6"


@pytest.fixture(scope="module")
def browser():
    with open_browser() as browser:
        yield browser


@pytest.fixture
def page(browser, start_daemon, backbone):
    site = Site(start_daemon, "--topology", backbone, "--plan-cost-metric", "hops")
    with site.client:
        yield Page(browser, site)


def test_routes_follow_clicks_bounds_and_faults(page):
    page.open()
    page.click("Lisbon")
    page.click("Riga")
    best = page.client.route("Lisbon", "Riga", minimize="delay")["path"]["nodes"]
    page.wait_for("#route", " \u2192 ".join(best))
    wait_until(lambda: page.has_colour_between("Warsaw", "Riga", ROUTE))

    front = page.client.pareto("Lisbon", "Riga", metrics=["delay", "cost"])["paths"]
    wait_until(lambda: len(page.get_texts("#pareto .point")) == len(front) > 1)
    hop = front[-1]["nodes"][2:4]
    assert not page.has_colour_between(*hop, ROUTE)
    page.find("#pareto .point").click()  # The last one is drawn first.
    wait_until(lambda: page.has_colour_between(*hop, ROUTE))
    assert page.get_texts("#pareto tr.picked button") == [str(len(front))]

    page.client.update([{"op": "set_link", "id": "waw-rix", "up": False}])
    page.wait_for("#route", "Helsinki \u2192 Riga")
    wait_until(lambda: page.has_colour_between("Warsaw", "Riga", DOWN))

    page.find("[name='max.delay']").send_keys("5ms\n")
    page.wait_for("#route", page.client.route("Lisbon", "Riga", bounds={"delay": "5ms"})["reason"])
    assert page.list_console_errors() == []
    page.find("#dst").send_keys("a\n")
    page.wait_for("#route", "did you mean 'Riga'")
    page.site.daemon.stop()
    page.wait_for("#contact", "no contact")


def test_load_reservations_and_the_plan(page):
    page.client.reserve("wide", "Warsaw", "Riga", bandwidth="9.5G", minimize="hops")
    page.client.set_demands([{"id": "d", "src": "Riga", "dst": "Helsinki", "bandwidth": "1G"}])
    page.open()
    wait_until(lambda: page.has_colour_between("Warsaw", "Riga", FULL))
    swatches = page.browser.find_elements(By.CSS_SELECTOR, "#legend .swatch")
    assert "232, 100, 44" in swatches[4].value_of_css_property("background-color")
    page.wait_for("#plan", "is chosen")
    assert "nmmcp_plan_age_seconds" in page.site.get("/metrics").text

    Select(page.find("#load")).select_by_value("planned")
    page.wait_for("#busiest", "rix-hel")
    assert page.has_colour_between("Warsaw", "Riga", FULL)  # A plan's loads include reservations.
    page.wait_for("#reservations", "wide")
    page.find("#reservations button").click()
    wait_until(lambda: page.has_colour_between("Warsaw", "Riga", ROUTE))
    assert page.list_console_errors() == []


def test_policies_their_history_and_a_drain(page):
    page.client.reserve("gold", "Warsaw", "Riga", minimize="hops", color=7)
    page.client.reserve("direct", "Warsaw", "Riga", bounds={"hops": 1}, strict=True)
    page.client.reserve("south", "Lisbon", "Madrid")
    page.open()
    page.wait_for("#policy-counts", "3 up")
    page.wait_for("#peers", "no sessions")
    page.wait_for("#access", "start nmmcpd with --http-tokens")
    before = page.client.backup()
    page.click("Warsaw", "Riga")
    page.wait_for("#drain", "1 would move and 1 would have no path")
    assert (
        page.get_texts("#drain td button") == ["direct", "gold"] and page.client.backup() == before
    )
    wait_until(lambda: page.has_colour_between("Warsaw", "Riga", DRAIN))
    page.find("#drain tr:last-child button").click()
    wait_until(lambda: page.has_colour_between("Helsinki", "Riga", ROUTE))
    previewed_path = page.get_texts("#drain td")[-1]

    page.find("#policy-search").send_keys("riga color=7")
    wait_until(lambda: page.get_texts("#reservations button") == ["gold"])
    page.find("#reservations button").click()
    wait_until(lambda: not page.has_colour_between("Helsinki", "Riga", ROUTE))
    page.client.update([{"op": "set_link", "id": "waw-rix", "drained": True}], force=True)
    page.wait_for("#policy", "link waw-rix was drained")
    assert page.get_texts("#policy .stops") == [previewed_path]
    wait_until(lambda: page.has_colour_between("Helsinki", "Riga", ROUTE))
    page.find("#policy tbody tr:last-child button").click()
    wait_until(lambda: page.has_colour_between("Warsaw", "Riga", ROUTE))

    page.find("#policy-search").clear()
    Select(page.find("#policy-state")).select_by_value("down")
    wait_until(lambda: page.get_texts("#reservations button") == ["direct"])
    assert page.list_console_errors() == []
    for view, query, expected_text in (
        ("preview", {"action": "drain", "kind": "srlg", "id": "9"}, "there is no SRLG 9"),
        ("policies", {"page": 0}, "page must be"),
        ("policy", {"name": "golf"}, "did you mean"),
    ):
        assert expected_text in page.site.fetch_view(view, **query)["error"]["message"]


def test_tokens_and_another_site(browser, start_daemon, backbone, tmp_path):
    def enter_token(token, reason):
        page.wait_for("dialog[open]", reason)
        page.find("dialog input").send_keys(f"{token}\n")

    def cancel_dialog(reason):
        page.wait_for("dialog[open]", reason)
        page.find("dialog [value=cancel]").click()

    (tmp_path / "tokens").write_text("noc read looks\nalice write changes")
    site = Site(start_daemon, "--topology", backbone, "--http-tokens", tmp_path / "tokens")
    page = Page(browser, site)
    with site.client as client:
        browser.get(site.url)
        cancel_dialog("needs a token")
        page.wait_for("#contact", "token needed")
        page.wait_for("#peers", "Enter a token")
        assert "needs a token" in page.find("#contact-notice").text
        page.find("#enter-token").click()
        enter_token("wrong", "needs a token")
        enter_token("looks", "does not know")
        page.wait_for("#contact", "live")
        page.wait_for("#peers", "no sessions")
        page.find("#src").send_keys("Warsaw")
        page.find("#dst").send_keys("Riga")
        page.find("[name='max.delay']").send_keys("90ms\n")
        page.wait_for("#route", "Found")
        page.find("#reserve-name").send_keys("gold\n")
        cancel_dialog("role write")
        page.wait_for("#reserve-outcome.refusal", "it needs a token with the role write")
        page.find("#reserve").click()
        enter_token("changes", "role write")
        page.wait_for("#reservations", "gold")
        assert client.reservations()[0]["request"]["bounds"] == {"delay": 90_000}

        # A form on another origin, which stands for another site.
        form = f"<form method=post enctype=text/plain action={site.url}api/v1/release>"
        form += """<input name='{"name": "gold", "x": "' value='"}'></form>"""
        browser.get(f"data:text/html,{form}<script>document.forms[0].submit()</script>")
        wait_until(lambda: "another site may not" in browser.page_source)
        assert len(client.reservations()) == 1
    assert site.daemon.log.count("audit who=alice via=http") == 1


def test_names_stay_text(page):
    a, b, metric, name = (f'<i class="planted">{index}&amp;\'"</i>' for index in range(4))
    link = {"id": name, "src": a, "dst": b, "metrics": {metric: 1}, "capacity": 10}
    page.client.load({"nodes": [{"id": a}, {"id": b}], "links": [link]})
    page.client.reserve(name, a, b, bandwidth=1)
    page.open()
    page.click(a)
    page.click(b)
    page.wait_for("#route", f"{a} \u2192 {b}")
    for selector, text in (("#pareto", metric), ("#bounds", metric), ("#reservations", name)):
        page.wait_for(selector, text)
    page.wait_for("#tip", b)
    page.find("#dst").send_keys("x\n")
    page.wait_for("#route", "there is no node")
    page.find("#reservations button").click()
    page.wait_for("#policy", f"reserve was called for {name}")
    page.click(a, b)
    page.wait_for("#drain", name)
    page.client.schedule_maintenance(name, links=[name], nodes=[a], force=True)
    page.wait_for("#windows", f"link {name} ({a} \u2192 {b})")
    page.wait_for("#journal", f"maintenance {name}")
    assert page.get_texts(".planted, i") == []


def test_a_thousand_nodes(page):
    document = generate_grid(random.Random(1), 32)
    page.client.load(document)
    page.open()
    src, dst = document["nodes"][200]["id"], document["nodes"][700]["id"]
    idle = document["links"][1000]
    assert (
        max(page.read_pixels_between(idle["src"], idle["dst"], 2)[3::4]) > 80
    )  # It has not faded.
    distance = abs(page.get_position(src) - page.get_position(dst))
    page.find("#zoom-in").click()
    assert abs(page.get_position(src) - page.get_position(dst)) == pytest.approx(1.6 * distance)
    before = page.get_position(src)
    ActionChains(page.browser, 0).drag_and_drop_by_offset(page.find("#map"), 40, -30).perform()
    assert page.get_position(src) - before == pytest.approx(40 - 30j, abs=1)
    assert page.find("#src").get_property("value") == ""

    page.find("#fit").click()
    page.click(src)
    page.click(dst)
    page.wait_for("#route", "Found")
    graph = networkx.DiGraph(
        (link["src"], link["dst"], link["metrics"]) for link in document["links"]
    )
    nodes = page.get_texts("#route .stops")[0].split(" \u2192 ")
    minimum = networkx.shortest_path_length(graph, src, dst, "a")
    assert networkx.path_weight(graph, nodes, "a") == pytest.approx(minimum)
    assert page.list_console_errors() == []
