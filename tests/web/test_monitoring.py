"""The policy metrics, and the alert rules and dashboard in monitoring/."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from msgspec.structs import replace
from prometheus_client.parser import text_string_to_metric_families
from ted_driver import Ted
from web_site import Site

import nmmcp
from nmmcp.engine.budget import Budget
from nmmcp.policies.model import InstallState, PendingSearch
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.state import State
from nmmcpd.core.service import Service
from nmmcpd.northbound.web.metrics import create_registry

MONITORING_DIRECTORY = Path(__file__).parents[2] / "monitoring"
RULES = (MONITORING_DIRECTORY / "alerts.yml").read_text()
DASHBOARD = json.loads((MONITORING_DIRECTORY / "dashboard.json").read_text())
DASHBOARD_QUERIES = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]
SELECTOR = re.compile(r"\b((?:nmmcp|process)_\w+)(?:\{(.*?)\})?")

needs_promtool = pytest.mark.skipif(
    not shutil.which("promtool"), reason="needs promtool, from Debian's prometheus"
)


def run_promtool(*arguments):
    result = subprocess.run(["promtool", *arguments], capture_output=True, text=True, timeout=60)
    assert result.returncode == 0, result.stdout + result.stderr


def scrape_samples(site):
    families = text_string_to_metric_families(site.get("/metrics").text)
    return [sample for family in families for sample in family.samples]


def get_nonzero_policy_counts(site):
    names = "nmmcp_reservations", "nmmcp_unprotected_reservations", "nmmcp_reservation_installs"
    return {
        " ".join(sample.labels.values()) or "unprotected": sample.value
        for sample in scrape_samples(site)
        if sample.name in names and sample.value
    }


@needs_promtool
def test_alert_rules_pass_their_unit_tests():
    unit_tests = MONITORING_DIRECTORY / "alerts.test.yml"
    run_promtool("test", "rules", unit_tests)
    tested_alerts = set(re.findall(r'alertname="(\w+)"', unit_tests.read_text()))
    assert tested_alerts == set(re.findall(r"- alert: (\w+)", RULES))


@needs_promtool
def test_dashboard_queries_are_valid_promql(tmp_path):
    rules = [
        {"record": f"query_{index}", "expr": query.replace("$__rate_interval", "1m")}
        for index, query in enumerate(DASHBOARD_QUERIES)
    ]
    rule_file = tmp_path / "dashboard.yml"
    rule_file.write_text(json.dumps({"groups": [{"name": "dashboard", "rules": rules}]}))
    run_promtool("check", "rules", rule_file)


def test_rules_and_dashboard_select_only_exported_series(start_daemon, backbone, tmp_path):
    feed_file = tmp_path / "feed.json"
    feed_file.write_bytes(backbone.read_bytes())
    site = Site(start_daemon, "--feed-file", feed_file)
    with site.client as client:
        client.route("Lisbon", "Riga")
        with pytest.raises(nmmcp.NmmcpError):
            client.route("Lisbon", "Atlantis")
        samples = scrape_samples(site)

    selectors = SELECTOR.findall("\n".join([RULES, *DASHBOARD_QUERIES]))
    assert len(selectors) > 30
    for name, matchers in selectors:
        label_sets = [sample.labels for sample in samples if sample.name == name]
        assert label_sets, name
        for label, value in re.findall(r'(\w+)=~?"(.*?)"', matchers):
            if label == "job":  # Prometheus adds it.
                continue
            values = {labels[label] for labels in label_sets}
            # These two metrics have a series only for the values that have occurred.
            assert value in values or name in ("nmmcp_peers", "nmmcp_answers_total"), (name, value)


def test_policy_metrics_follow_a_delay_spike_and_failures(start_daemon):
    site = Site(start_daemon)
    links = [
        {"id": src + dst, "src": src, "dst": dst, "metrics": {"delay": delay}}
        for src, dst, delay in (("a", "b", 10), ("a", "c", 20), ("c", "b", 20))
    ]
    with site.client as client:
        client.load({"nodes": [{"id": name} for name in "abc"], "links": links})
        assert get_nonzero_policy_counts(site) == {}
        client.reserve(name="bounded", src="a", dst="b", bounds={"delay": 15})
        client.reserve(name="protected", src="a", dst="b", standby="link")
        assert get_nonzero_policy_counts(site) == {"up": 2}
        client.update([{"op": "set_link", "id": "ab", "metrics": {"delay": 16}}])
        assert get_nonzero_policy_counts(site) == {"up": 1, "degraded": 1}
        client.update([{"op": "set_link", "id": "cb", "up": False}])
        assert get_nonzero_policy_counts(site) == {"up": 1, "degraded": 1, "unprotected": 1}
        client.update([{"op": "set_link", "id": "ab", "up": False}])
        assert get_nonzero_policy_counts(site) == {"down": 2}
        client.release("bounded")
        assert get_nonzero_policy_counts(site) == {"down": 1}


def test_install_states_and_searches_are_counted_from_deltas(backbone):
    ted = Ted(State(Snapshot(nmmcp.load(backbone), Settings())))
    ted.reserve({"name": "gold", "src": "Lisbon", "dst": "Riga"}, Budget())
    get_value = create_registry(Service(ted)).get_sample_value
    assert get_value("nmmcp_reservations", {"state": "up"}) == 1

    for expected in InstallState:
        policy = ted.state.policies["gold"]
        primary = replace(policy.primary, install_state=expected)
        with ted.begin_transaction() as transaction:
            transaction.store(replace(policy, primary=primary))
        for install_state in InstallState:
            labels = {"role": "primary", "install_state": install_state}
            assert get_value("nmmcp_reservation_installs", labels) == (install_state is expected)

    with ted.begin_transaction() as transaction:
        transaction.store(replace(policy, pending=PendingSearch("a link failed")))
    assert get_value("nmmcp_reservations", {"state": "searching"}) == 1
    assert get_value("nmmcp_reservations", {"state": "up"}) == 0
