import json
import random
import resource
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress

import pytest
from cases import generate_partition_instance
from peer import wait_until
from prometheus_client.parser import text_string_to_metric_families
from ted_driver import Ted
from web_site import Site

import nmmcp
from nmmcp.engine.budget import Budget
from nmmcp.policies.model import Policy
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.state import State
from nmmcpd.core.service import Service
from nmmcpd.northbound.web import geometry, operation_panels, panels, policy_panels, server, views
from nmmcpd.northbound.web.metrics import create_registry


@pytest.fixture
def site(start_daemon, backbone):
    site = Site(start_daemon, "--topology", backbone, "--http-host", "PCE.example")
    with site.client:
        yield site


def build_state(document):
    return State(Snapshot(nmmcp.from_document(document), Settings(), version=1))


def scrape_metrics(site):
    return {
        (sample.name, *(get_value for _, get_value in sorted(sample.labels.items()))): sample.value
        for family in text_string_to_metric_families(site.get("/metrics").text)
        for sample in family.samples
    }


def test_health_from_empty_to_stopping(start_daemon):
    site = Site(start_daemon, "--stop-timeout", 3)
    with site.client as client:
        response = site.get("/healthz")
        assert (response.status, response.text) == (200, "ok, but the network is empty\n")
        assert "empty" in site.fetch_scene()["note"]
        document, request = generate_partition_instance(random.Random(1))
        client.load(document)
        with site.connect() as checker:  # As HAProxy asks: with no Host.
            checker.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
            reply = checker.makefile("rb").read()
        assert reply.startswith(b"HTTP/1.0 200") and reply.endswith(b"\r\n\r\nok\n")

        # A search in flight keeps the daemon in its stopping phase.
        search = threading.Thread(target=lambda: client.route(**request, budget_ms=1500))
        search.start()
        time.sleep(0.2)
        site.daemon.process.terminate()
        wait_until(lambda: site.get("/healthz").status == 503)
        search.join()


def test_metrics_count_answers_and_errors(site):
    client, endpoints = site.client, {"src": "Lisbon", "dst": "Riga"}
    infeasible_request = {**endpoints, "bounds": {"delay": 1}}
    stages = {client.route(**endpoints)["stage"] for _ in range(3)}
    infeasible_answer = client.route(**infeasible_request)
    batch = client.route_many([endpoints, {**endpoints, "dst": "nowhere"}])
    client.reserve(**endpoints, name="r", bandwidth=1e9)
    client.update([{"op": "set_link", "id": "waw-rix", "up": False}])
    for method in ('made"up\nmethod', "route"):
        with pytest.raises(nmmcp.NmmcpError):
            client.call(method)

    samples = scrape_metrics(site)
    assert sum(samples["nmmcp_answers_total", "route", stage, "found"] for stage in stages) == 3
    assert samples["nmmcp_answers_total", "route", infeasible_answer["stage"], "infeasible"] == 1
    assert samples["nmmcp_answers_total", "route_many", batch[0]["stage"], "found"] == 1
    assert samples["nmmcp_answers_total", "route_many", "", "error"] == 1
    assert samples["nmmcp_call_duration_seconds_count", "route"] == 4
    assert samples["nmmcp_call_duration_seconds_bucket", "10.0", "route"] == 4
    assert 0 < samples["nmmcp_call_duration_seconds_sum", "route"] < 10
    assert samples["nmmcp_errors_total", "unknown_method"] == 1
    assert "made" not in site.get("/metrics").text
    assert samples["nmmcp_state_version",] == client.status()["version"]
    assert (samples["nmmcp_reservations", "up"], samples["nmmcp_links", "down"]) == (1, 2)
    assert samples["nmmcp_trees_bytes",] > 0 and samples["process_resident_memory_bytes",] > 1e6
    assert ("nmmcp_plan_age_seconds",) not in samples


def test_buckets_are_inclusive_and_peers_are_counted(monkeypatch):
    service = Service(Ted(build_state({"nodes": [], "links": []})))
    service.add_peer_list(lambda: [{"protocol": "pcep", "state": "up"}] * 2)
    get_value = create_registry(service).get_sample_value
    monkeypatch.setattr("nmmcpd.core.service.monotonic", lambda: 0)
    for seconds in (0.001, 0.0011, 99):
        service.report_call("status", -seconds, {})
    counts = [
        get_value("nmmcp_call_duration_seconds_bucket", {"method": "status", "le": upper_bound})
        for upper_bound in ("0.0005", "0.001", "0.0025", "10.0", "+Inf")
    ]
    assert counts == [0, 1, 2, 2, 3]
    assert get_value("nmmcp_peers", {"protocol": "pcep", "state": "up"}) == 2


def test_down_counts_match_the_state_after_every_change(backbone):
    network, rng = nmmcp.load(backbone), random.Random(1)
    ted = Ted(State(Snapshot(network, Settings())))
    get_value, max_down_count = create_registry(Service(ted)).get_sample_value, 0
    for step in range(120):
        kind, keys = rng.choice([("link", network.links), ("node", network.nodes)])
        change = {"op": f"set_{kind}", "id": rng.choice(list(keys)), "up": rng.random() < 0.7}
        ted.update([change | {"pin": step % 7 == 0}])
        src, dst = rng.sample(list(network.nodes), 2)
        ted.reserve({"name": f"r{step}", "src": src, "dst": dst, "bandwidth": 1}, Budget())
        if step % 5 == 0 and ted.state.policies:
            ted.release(rng.choice(list(ted.state.policies)))
        if step % 50 == 49:
            ted.load(network)
        served_network, policies = ted.state.snapshot.network, ted.state.policies
        for name, are_up in (
            ("nodes", [entry.up for entry in served_network.nodes.values()]),
            ("links", [entry.up for entry in served_network.links.values()]),
            ("reservations", [entry.links is not None for entry in policies.values()]),
        )[step % 3 :][:1]:
            counts = [get_value(f"nmmcp_{name}", {"state": state}) for state in ("up", "down")]
            assert counts == [are_up.count(True), are_up.count(False)]
            max_down_count = max(max_down_count, counts[1])
    assert max_down_count > 3
    created, released, down = (
        get_value("nmmcp_policy_events_total", {"event": kind})
        for kind in ("created", "released", "down")
    )
    assert created - released == len(policies) and down > 0


def test_full_disk_is_reported_and_a_feed_still_applies(start_daemon, tmp_path):
    def publish(is_up):
        link = {"id": "ab", "src": "a", "dst": "b", "up": is_up}
        temporary_path = tmp_path / "fresh"
        temporary_path.write_text(
            json.dumps({"nodes": [{"id": "a"}, {"id": "b"}], "links": [link]})
        )
        temporary_path.replace(tmp_path / "feed.json")

    publish(True)
    feed = "--feed-file", tmp_path / "feed.json", "--feed-every", 0.02
    site = Site(start_daemon, "--state", tmp_path / "state", *feed)
    pid = site.daemon.process.pid
    with site.client as client:
        assert scrape_metrics(site)["nmmcp_storage_failed",] == 0
        unlimited = resource.prlimit(pid, resource.RLIMIT_FSIZE)
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (4096, unlimited[1]))
        publish(False)
        wait_until(lambda: client.route("a", "b")["status"] == "infeasible")
        health, samples = site.get("/healthz"), scrape_metrics(site)
        assert health.status == 503 and "cannot save" in health.text
        assert samples["nmmcp_storage_failed",] == 1 and samples["nmmcp_failed_saves_total",] >= 1
        resource.prlimit(pid, resource.RLIMIT_FSIZE, unlimited)
        wait_until(lambda: site.get("/healthz").status == 200)  # With no further write.
    site.daemon.process.kill()
    site.daemon.process.wait()
    with nmmcp.Client(start_daemon("--state", tmp_path / "state").address) as client:
        assert client.route("a", "b")["status"] == "infeasible"


def test_the_port_is_guarded(site):
    for host in ("localhost:1", "[::1]:80", "192.0.2.1", "pce.EXAMPLE.:8080"):
        assert site.get("/metrics", headers={"Host": host}).status == 200, host
    for host in ("other.example", "localhost.other.example", "127.0.0.1.other.example", "a:b", ""):
        assert site.get("/metrics", headers={"Host": host}).status == 403, host
    for method in ("GET", "PUT", "DELETE", "OPTIONS"):
        assert site.get("/view/route", method).status == 405
    for method, status in (("status", 200), ("reoptimize", 403)):
        assert site.get(f"/api/v1/{method}", "POST", {"Authorization": "Bearer a"}).status == status
    assert site.get("/", "HEAD").status == 200
    assert site.get("/view/scene", headers={"Sec-Fetch-Site": "cross-site"}).status == 403
    for path in ("/view/reserve", "/../server.py"):
        response = site.get(path)
        assert response.status == 404
        assert "default-src 'none'" in response.headers["Content-Security-Policy"]
    error = site.fetch_view("route", src="Oslo", dst="Riga", bandwith=1)["error"]
    assert error["code"] == "bad_request" and "bandwidth" in error["message"]
    assert site.get("/view/scene?load=other").status == 400
    with site.connect() as garbage:
        garbage.sendall(b"\x00\xff not HTTP\r\n\r\n")
        assert b" 400 " in garbage.recv(100)


def test_connections_are_limited(site):
    with ExitStack() as cleanup:
        for _ in range(server.MAX_CONNECTIONS):
            last = cleanup.enter_context(site.connect())
            last.sendall(b"HEAD /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
            assert b" 200 " in last.recv(1000)
        assert cleanup.enter_context(site.connect()).recv(1) == b""
        assert site.client.status()["nodes"] == 22

    def is_accepting_connections():
        with suppress(OSError):
            return site.get("/healthz").status == 200

    wait_until(is_accepting_connections)


def test_invalid_flags_and_a_port_in_use(site):
    for flags, expected_message in (
        (["--http", "8080"], "give HOST:PORT"),
        (["--http-host", "a"], "needs --http"),
        (["--http", "localhost:1", "--http-host", "a:80"], "no port"),
    ):
        assert expected_message in run_daemon("--check", *flags)
    stderr = run_daemon("--listen", f"{site.daemon.address}2", "--http", f"127.0.0.1:{site.port}")
    assert "--http: cannot listen" in stderr and stderr.count("\n") == 1


def run_daemon(*flags):
    command = [sys.executable, "-P", "-m", "nmmcpd", *flags]
    process = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert process.returncode == 2
    return process.stderr


def test_http_libraries_are_imported_only_with_the_http_flag():
    code = "import sys, nmmcpd.main as m; m.main(['--check']); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-P", "-c", code], text=True).split()
    assert "nmmcpd.northbound.web" in loaded and not {"aiohttp", "prometheus_client"} & set(loaded)


def test_views_share_the_api_limits_and_end_when_the_browser_disconnects(start_daemon):
    site = Site(start_daemon, "--max-connections", 2, "--max-message-mb", 1)
    document, request = generate_partition_instance(random.Random(1))
    with site.client:
        site.client.load(document)
    assert site.get("/view/route", "POST", body=b" " * (2**20 + 1)).status == 413
    slow_body = json.dumps(request | {"budget_ms": 3_600_000})
    assert "Undecided" in site.get("/view/route", "POST", body=slow_body).text

    start_time = time.monotonic()
    browsers = [site.send("/view/route", "POST", body=slow_body) for _ in range(2)]
    time.sleep(0.1)
    assert site.get("/view/peers", "POST").status == 429
    assert site.get("/api/v1/status", "POST").status == 429
    assert site.get("/healthz").status == 200
    for browser in browsers:
        browser.close()
    wait_until(lambda: site.get("/view/peers", "POST").status == 200)
    assert time.monotonic() - start_time < views.TIMEOUT_SECONDS
    assert 'method="route"' not in site.get("/metrics").text


def test_views_cannot_write(site):
    before = site.client.backup()
    assert site.get("/view/reserve", "POST", body="{}").status == 404
    assert "error" in site.fetch_view(
        "preview", action="drain", kind="link", id="waw-rix", dry_run=False
    )
    assert site.fetch_view("preview", action="drain", kind="link", id="waw-rix")["marked"] == [
        "waw-rix"
    ]
    assert site.client.backup() == before


def test_scene_is_sent_once_and_its_layout_is_stable(site):
    first = site.fetch_scene()
    assert site.get(f"/view/scene?etag={first['etag']}").status == 204
    site.client.update([{"op": "remove_link", "id": "waw-rix"}])
    wait_until(lambda: site.fetch_scene()["etag"] != first["etag"])
    second = site.fetch_scene()["map"]
    assert second["nodes"] == first["map"]["nodes"]
    assert len(second["links"]) < len(first["map"]["links"])


def test_too_large_a_network_gets_no_map():
    nodes = [{"id": str(number)} for number in range(geometry.MAX_NODES + 1)]
    state = build_state({"nodes": nodes, "links": []})
    built = geometry.GeometryBuilder().build(state.snapshot.network)
    assert built.encoded == b"null" and "up to 3,000 nodes" in built.note
    assert "out of memory" in panels.render_plan(None, "out of memory")


def test_reservations_with_trees_and_too_many_to_list():
    policies = [
        Policy(f"r{index}", {"src": "a", "dst": "b", "bandwidth": index}, 0, 1).copy_with_links(
            ("ab",)
        )
        for index in range(panels.MAX_ROWS)
    ]
    tree = {"src": "a", "dsts": ["b", "c"], "bandwidth": 1e9}
    policies += [Policy("tv", tree, 0, 1).copy_with_links(("ab", "ac")), Policy("lost", tree, 0, 1)]
    links = [{"id": f"a{end}", "src": "a", "dst": end} for end in "bc"]
    empty = build_state({"nodes": [{"id": node} for node in "abc"], "links": links})
    state = State(empty.snapshot, {policy.name: policy for policy in policies})
    first, last = (policy_panels.render_policies(state, "", None, page) for page in (1, 9))
    html = first["html"]
    assert first["summary"] == "201 up, 1 down" and "a \u2192 2 nodes" in html
    assert html.index(">lost<") < html.index(">tv<") < html.index(">r199<")
    assert ">r2<" in html and ">r1<" not in html
    assert (last["page"], last["html"].count("<button")) == (2, 2)


def test_down_peers_are_listed_first_and_their_text_is_escaped():
    peer = {"protocol": "pcep", "address": "192.0.2.1", "state": "up", "since": 0, "node": "<a>"}
    peers = [peer] * 300 + [peer | {"state": "down", "node": "z", "error": "<b>lost"}]
    network = build_state({"nodes": [{"id": "z", "name": "Zurich"}], "links": []}).snapshot.network
    html = operation_panels.render_peers(network, peers, "")["html"]
    assert html.index("&lt;b&gt;lost") < html.index("&lt;a&gt;") and "<b>" not in html
    assert "300 up, 1 down" in html and html.count("<tr") == 1 + panels.MAX_ROWS
    assert "; 1 found" in operation_panels.render_peers(network, peers, "zur")["html"]
