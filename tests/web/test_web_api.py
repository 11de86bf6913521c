"""Compares the HTTP API with the RPC and with the OpenAPI document."""

import json
import os
import pwd
import random
import re
import shutil
import signal
import subprocess
from contextlib import ExitStack, closing

import jsonschema
import pytest
from cases import generate_partition_instance
from certificates import build_server_flags, create_client_context, make_certificates
from peer import wait_until
from web_site import Site

import nmmcp
from nmmcp.api.methods import KINDS
from nmmcp.errors import ErrorCode
from nmmcpd.northbound.web.tokens import read_tokens
from nmmcpd.northbound.web.wire import STATUSES, pack_result

READ, WRITE = "r" * 20, "w" * 20
TOKENS = f"# Who may call.\nnoc read {READ}\n\ncontroller write {WRITE}\n"
ENDPOINTS = {"src": "Lisbon", "dst": "Riga"}
LINK_FAILURE = {"changes": [{"op": "set_link", "id": "waw-rix", "up": False}]}


def build_auth_header(token):
    return {"Authorization": f"Bearer {token}"} if token else {}


def post(site, method, options=None, token=WRITE, headers=None):
    body = options if isinstance(options, bytes | None) else json.dumps(options)
    response = site.get(
        f"/api/v1/{method}", "POST", build_auth_header(token) | (headers or {}), body
    )
    assert response.headers["Content-Type"] == "application/json"
    return response.status, json.loads(response.text)


def post_and_get_error(*arguments, **keywords):
    status, body = post(*arguments, **keywords)
    assert set(body["error"]) == {"code", "message"}
    return status, body["error"]["code"]


def iterate_events(stream):
    """Yield each event's name and data, until the stream ends."""
    fields = {}
    for line in stream:
        key, _, value = line.decode().rstrip("\n").partition(": ")
        fields[key] = value
        if line == b"\n" and "data" in fields:
            yield fields["event"], json.loads(fields.pop("data"))


def open_stream(site, cleanup, method, options=None, token=READ):
    connection = site.send(
        f"/api/v1/{method}", "POST", build_auth_header(token), json.dumps(options or {})
    )
    response = cleanup.enter_context(closing(connection)).getresponse()
    assert (response.status, response.headers["Content-Type"]) == (200, "text/event-stream")
    return iterate_events(response)


@pytest.fixture
def tokens(tmp_path):
    (tmp_path / "tokens").write_text(TOKENS)
    return tmp_path / "tokens"


@pytest.fixture
def open_site(start_daemon, backbone, tokens):
    with ExitStack() as cleanup:

        def start(*flags):
            site = Site(start_daemon, "--topology", backbone, "--http-tokens", tokens, *flags)
            cleanup.enter_context(site.client)
            return site

        yield start


def test_every_method_matches_the_rpc_and_the_openapi_document(open_site):
    site, called_methods = open_site("--plan-cost-metric", "hops"), set()
    document = json.loads(site.get("/api/v1/openapi.json").text)

    def get_response_content(method, options):
        called_methods.add(method)
        operation = document["paths"][f"/api/v1/{method}"]["post"]
        assert_conforms(options, operation["requestBody"]["content"]["application/json"]["schema"])
        return operation["responses"]["200"]["content"]

    def assert_conforms(value, schema):
        jsonschema.Draft202012Validator(document | schema).validate(value)

    def call(method, **options):
        status, result = post(site, method, options)
        assert status == 200, result
        assert_conforms(result, get_response_content(method, options)["application/json"]["schema"])
        if KINDS[method].retried and method != "status":
            assert result == site.client.call(method, **options)
        return result

    def read_event(stream, method, options):
        name, data = next(stream)
        kinds = get_response_content(method, options)["text/event-stream"]["schema"]["oneOf"]
        [kind] = (
            kind["properties"] for kind in kinds if kind["properties"]["event"]["enum"] == [name]
        )
        assert_conforms(data, kind["data"]["contentSchema"])
        return data

    call("set_demands", demands=[{"id": "d", **ENDPOINTS, "bandwidth": "1G"}])
    wait_until(site.client.plan, 300)  # The planner runs at the lowest priority.
    call("plan")
    assert call("apply_plan")["added"] > 0
    assert call("route", **ENDPOINTS, minimize="delay", detail=True, segments=True)["optimal"]
    assert call("route", **ENDPOINTS, bounds={"delay": "1ms"}, via=None)["status"] == "infeasible"
    assert call("route_many", requests=[ENDPOINTS, {}] * 101)[201]["status"] == "error"
    call("paths", **ENDPOINTS)
    assert call("compute_distances", sources=["Riga"], destinations=["Warsaw"]) == [[1]]
    call("pareto", **ENDPOINTS, metrics=["delay", "cost"])
    call("disjoint", **ENDPOINTS, by="node")
    call("tree", src="Lisbon", dsts=["Riga", "Oslo"])
    with ExitStack() as cleanup:
        request = {"src": "Warsaw", "dst": "Riga", "minimize": "hops"}
        watch, policies = (
            open_stream(site, cleanup, "watch", request),
            open_stream(site, cleanup, "subscribe"),
        )
        first = read_event(watch, "watch", request)
        version = read_event(policies, "subscribe", {})["version"]
        assert call("reserve", name="é", **request, bandwidth="1M")["version"] == version + 1
        assert read_event(policies, "subscribe", {})["event"] == "created"
        assert "é" in call("update", **LINK_FAILURE, dry_run=True)["moved"]
        call("update", **LINK_FAILURE)
        assert "waw-rix" in first["answer"]["path"]["links"]
        assert "waw-rix" not in read_event(watch, "watch", request)["answer"]["path"]["links"]
        assert "waw-rix" in read_event(policies, "subscribe", {})["cause"]

        unwatch_options = {"watch": first["watch"]}
        assert post_and_get_error(site, "unwatch", unwatch_options) == (
            400,
            "bad_request",
        )  # It is not this token's.
        get_response_content("unwatch", unwatch_options)
        assert (
            post(site, "unwatch", unwatch_options, READ) == (200, unwatch_options)
            and list(watch) == []
        )
        next(open_stream(site, cleanup, "watch", request))
        assert call("status")["watches"] == 1
    wait_until(lambda: call("status")["watches"] == 0)
    for method in ("reservations", "overrides", "peers", "lsps", "reoptimize"):
        call(method)
    assert call("analyse_failures", kinds=["srlg"], scale=2)["failures"]
    assert call("simulate_changes", **LINK_FAILURE, scale=2)["links"]
    assert call("plan_capacity", scale=200, survive=["link"], module="10G")["upgrades"]
    assert call("report_traffic", links={"waw-rix": "1G", "x": 1}, policies={"é": 5})["rejected"]
    assert call("get_traffic", links=["waw-rix"])["links"]["waw-rix"]["history"]
    call("history", name="é")
    assert call("update_policy", name="é", bandwidth="2M")["status"] == "found"
    assert call("list_events", name="é")
    call("schedule_maintenance", name="m", nodes=["Oslo"], start="2099-01-01T00:00:00Z")
    assert call("list_maintenance")[0]["state"] == "scheduled"
    call("cancel_maintenance", name="m")
    # None of these has work to do.
    assert call("mitigate_congestion")["added"] == []
    assert call("get_congestion")["mode"] == "recommend"
    for method in ("accept_report", "reload_policies", "cancel_plan", "list_series"):
        get_response_content(method, {})
        assert post(site, method)[0] in (400, 409)
    call("restore", backup=call("backup"))
    call("release", name="é")
    call("load", topology=call("topology"))
    assert called_methods == set(KINDS) == {path[8:] for path in document["paths"]}
    assert 'nmmcp_call_duration_seconds_count{method="load"} 1' in site.get("/metrics").text

    with ExitStack() as cleanup:
        next(policies := open_stream(site, cleanup, "subscribe"))
        site.daemon.process.terminate()
        assert list(policies) == []


def test_roles_cross_site_requests_invalid_calls_and_limits(open_site, tokens):
    site = open_site("--max-message-mb", 1, "--max-connections", 3)
    for token in (None, "wrong", "é"):
        assert post_and_get_error(site, "status", token=token) == (401, "unauthorized")
    assert site.get("/view/scene").status == 401
    assert site.get("/view/scene", headers=build_auth_header(READ)).status == 200
    assert {site.get(path).status for path in ("/", "/healthz", "/metrics")} == {200}
    for name, method in KINDS.items():
        assert not method.writes or post_and_get_error(site, name, token=READ) == (403, "forbidden")
    assert post(site, "update", LINK_FAILURE | {"dry_run": True}, READ)[0] == 200
    assert post(site, "simulate_changes", LINK_FAILURE, READ)[0] == 200
    for headers in (
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "other.example", "Origin": "http://other.example"},
    ):
        assert post_and_get_error(site, "update", LINK_FAILURE, headers=headers) == (
            403,
            "forbidden",
        )
    assert post(site, "status", headers={"Origin": site.url[:-1]})[0] == 200
    for verb in ("GET", "OPTIONS"):
        response = site.get("/api/v1/update", verb, build_auth_header(WRITE))
        assert (response.status, response.headers["Allow"]) == (405, "POST")
        assert "Access-Control-Allow-Origin" not in response.headers

    for method, options, expected in (
        ("rout", ENDPOINTS, (404, "unknown_method")),
        ("route?bandwidth=1", ENDPOINTS, (400, "bad_request")),
        ("route", ENDPOINTS | {"bandwith": 1}, (400, "bad_request")),
        ("route", ENDPOINTS | {"bandwidth": float("nan")}, (400, "bad_request")),
        ("route", ENDPOINTS | {"budget_ms": 10**30}, (413, "too_large")),
        ("route", ENDPOINTS | {"dst": "\ud800"}, (400, "bad_request")),
        ("watch", ENDPOINTS | {"dst": "Rigga"}, (400, "unknown_node")),
        ("update", LINK_FAILURE | {"if_version": 9}, (409, "conflict")),
        ("route", b'{"src": "Oslo", "src": "Riga", "dst": "Riga"}', (400, "bad_request")),
        *(("status", body, (400, "bad_request")) for body in (b"[]", b"{", b"\xff")),
        ("status", b"[" * 100_000, (413, "too_large")),
        ("status", b" " * (2**20 + 1), (413, "too_large")),
    ):
        assert post_and_get_error(site, method, options) == expected, (method, options)
    chunks = (b" " * 2**16 for _ in range(17))
    assert site.get("/api/v1/status", "POST", build_auth_header(READ), chunks).status == 413
    assert post_and_get_error(site, "status", b"{}", headers={"Content-Encoding": "gzip"})[0] == 400
    assert site.client.status()["version"] == 1

    # Calls count as connections, and a search ends when its client leaves.
    document, request = generate_partition_instance(random.Random(1))
    site.client.load(document)
    slow_request = json.dumps(request | {"budget_ms": 3_600_000})
    with ExitStack() as cleanup:
        next(stream := open_stream(site, cleanup, "subscribe"))
        with closing(site.send("/api/v1/route", "POST", build_auth_header(READ), slow_request)):
            wait_until(lambda: post(site, "status")[0] == 429)
        wait_until(lambda: post(site, "status")[0] == 200)

        tokens.write_text(f"controller write {WRITE}")
        site.daemon.process.send_signal(signal.SIGHUP)
        wait_until(lambda: post(site, "status", token=READ)[0] == 401)
        site.client.reserve("r", request["src"], request["dst"])
        assert list(stream) == []
    assert READ not in site.daemon.log and WRITE not in site.daemon.log


def test_read_only_overrules_a_token_and_the_audit_file_can_be_rotated(open_site, tmp_path):
    site = open_site("--read-only", "--audit-log", audit := tmp_path / "audit")
    assert "via=file version=1" in audit.rename(tmp_path / "older").read_text()
    assert post_and_get_error(site, "update", LINK_FAILURE) == (403, "forbidden")
    line = r"\d{4}-\S+ audit who=controller via=http from=127.0.0.1 call=update refused=forbidden\n"
    assert re.fullmatch(line, audit.read_text()) and " audit " not in site.daemon.log


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_curl_over_tls_and_the_audit_of_each_client(open_site, tmp_path):
    def run_curl(method, options, ca_directory):
        command = ["curl", "-sN", "--noproxy", "*", "--cacert", ca_directory / "ca.crt"]
        command += ["--oauth2-bearer", WRITE, "--json", json.dumps(options)]
        return subprocess.Popen([*command, f"{site.url}api/v1/{method}"], stdout=subprocess.PIPE)

    old_directory, new_directory = (
        make_certificates(tmp_path / "old"),
        make_certificates(tmp_path / "new"),
    )
    served_directory = shutil.copytree(old_directory, tmp_path / "ours")
    flags = (
        f"--http-tls-cert={served_directory}/server.crt",
        f"--http-tls-key={served_directory}/server.key",
    )
    site = open_site(*flags, "--listen=tcp:127.0.0.1:0", *build_server_flags(old_directory))
    with run_curl("subscribe", {}, old_directory) as subscriber:
        stream = iterate_events(subscriber.stdout)
        assert next(stream) == ("subscribe", {"version": 1})
        shutil.copytree(new_directory, served_directory, dirs_exist_ok=True)
        site.daemon.process.send_signal(signal.SIGHUP)
        wait_until(lambda: "reloaded" in site.daemon.log)
        name = 'a who=b\n"'
        answer = run_curl("reserve", {"name": name, **ENDPOINTS}, new_directory).communicate()[0]
        assert json.loads(answer)["version"] == next(stream)[1]["version"] == 2
        subscriber.terminate()
    with run_curl("status", {}, old_directory) as untrusting_client:
        assert untrusting_client.wait() == 60

    address = re.search(r"tcp:127.0.0.1:\d+", site.daemon.log)[0]
    with nmmcp.Client(address, tls=create_client_context(old_directory, old_directory)) as client:
        client.release(name)
        with pytest.raises(nmmcp.NmmcpError):
            client.release(name)
    for number in range(120):  # More than the log takes of any other message in a second.
        site.client.update([{"op": "set_link", "id": "waw-rix", "up": number % 2 == 1}])
    lines = re.findall(r"(?m)^nmmcpd: audit (.*)", site.daemon.log)
    assert re.match(r"who=\S+backbone.json via=file version=1 network=replaced", lines[0])
    reservations_field, user = f"reservations={json.dumps(name)}", pwd.getpwuid(os.getuid()).pw_name
    links = "links=waw-rix,waw-rix:rev"
    assert lines[1:5] == [
        f"who=controller via=http from=127.0.0.1 call=reserve version=2 {reservations_field}",
        f"who=client via=rpc from=127.0.0.1 call=release version=3 {reservations_field}",
        "who=client via=rpc from=127.0.0.1 call=release refused=bad_request",
        f"who={user} via=rpc from=pid:{os.getpid()} call=update version=4 {links}",
    ]
    assert len(lines) == 124


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a secret", "line 1: give NAME ROLE TOKEN"),
        ("\na secret write", "line 2: the role"),
        ("a read secret\nb write secret", "line 2: an earlier line"),
        ("a read secreté", "ASCII"),
    ],
)
def test_a_bad_token_file_is_refused_without_quoting_it(tokens, text, words):
    tokens.write_text(text)
    with pytest.raises(nmmcp.NmmcpError, match=f"tokens: .*{words}") as raised:
        read_tokens(str(tokens))
    assert "secret" not in str(raised.value).removeprefix(str(tokens))


def test_every_error_has_a_status_and_every_result_is_json():
    assert set(STATUSES) == set(ErrorCode) - {"unreachable"}
    assert pack_result({"a": [float("inf")], "b": {}}) == b'{"a":[null],"b":{}}\n'


def test_a_subscription_resumes_from_any_event_id(start_daemon, backbone, tokens):
    site = Site(start_daemon, "--topology", backbone, "--http-tokens", tokens)

    def subscribe(cleanup, event_id=""):
        headers = build_auth_header(READ) | {"Last-Event-ID": event_id}
        connection = cleanup.enter_context(closing(site.send("/api/v1/subscribe", "POST", headers)))
        lines = (line.decode().strip().partition(": ") for line in connection.getresponse())
        values = (value for key, _, value in lines if key in ("id", "data"))
        return zip(values, values, strict=True)

    with site.client, ExitStack() as cleanup:
        stream = subscribe(cleanup)
        for name in "abc":
            site.client.reserve(name, **ENDPOINTS, bounds={"hops": 20})
        used_link = site.client.reservations()[0]["path"]["links"][0]
        site.client.update([{"op": "set_link", "id": used_link, "up": False}])
        received = [next(stream) for _ in range(7)]
        for index, (event_id, _) in enumerate(received):
            resumed = subscribe(cleanup, event_id)
            assert next(resumed)[0] == event_id
            assert [next(resumed) for _ in received[index + 1 :]] == received[index + 1 :]
        assert post_and_get_error(site, "subscribe", headers={"Last-Event-ID": "x"}) == (
            400,
            "bad_request",
        )


def test_a_write_with_a_request_id_is_applied_once(start_daemon, backbone, tokens):
    site = Site(start_daemon, "--topology", backbone, "--http-tokens", tokens)
    with site.client:
        site.client.reserve("gold", **ENDPOINTS)
    first = post(site, "release", {"name": "gold", "request_id": "ticket-7"})
    assert first[0] == 200
    assert post(site, "release", {"name": "gold", "request_id": "ticket-7"}) == first
