"""Compaction and authentication, which differ between etcd's versions."""

import json
import random
from contextlib import ExitStack, closing

import pytest
from members import ETCD_BINARIES, call, dump_state, open_member, start_etcd_and_get_url
from peer import wait_until

from nmmcpd.cluster import compaction, etcd
from nmmcpd.config.flags import read_flags

QUOTA_BYTES = 5 << 20
PLAN_BYTES = 200_000


def publish_plans(service, count):
    """Replace the plan's record `count` times, with data that does not compress."""
    rng = random.Random(0)
    log = service.store._log
    for _ in range(count):
        version = log.read_newest(log.plan).version
        service.report_plan_failure(rng.randbytes(PLAN_BYTES).hex())
        wait_until(lambda version=version: log.read_newest(log.plan).version > version, 20)


@pytest.mark.parametrize("binary", ETCD_BINARIES)
def test_plans_alone_do_not_fill_etcd(binary, monkeypatch):
    monkeypatch.setattr(compaction, "COMPACTION_BYTES", 2 * PLAN_BYTES)
    with ExitStack() as cleanup:
        flags = (f"--quota-backend-bytes={QUOTA_BYTES}", "--backend-batch-interval=5ms")
        url = start_etcd_and_get_url(cleanup, *flags, binary=binary)
        leader = cleanup.enter_context(open_member("--etcd", url))
        publish_plans(leader, 30)
        assert leader.store._etcd.written_bytes > QUOTA_BYTES
        assert call(leader, "update", changes=[{"op": "add_node", "id": "a"}])["version"] == 1
        assert leader.get_storage_status() == {"durable": True, "error": None}


@pytest.fixture(params=ETCD_BINARIES)
def login_flags(request, tmp_path):
    """The flags, by user name, for an etcd with authentication. `pce` lacks the role root."""
    password_path = tmp_path / "password"
    password_path.write_text("secret")
    with ExitStack() as cleanup:
        url = start_etcd_and_get_url(cleanup, "--bcrypt-cost=4", binary=request.param)
        flags = {}
        with closing(
            etcd.Etcd(etcd.read_connection_settings(read_flags(["--etcd", url])))
        ) as admin:
            for name, prefix in (("root", "/"), ("pce", "/nmmcp/")):
                permission = {"permType": "READWRITE", **etcd.build_key_range(prefix)}
                admin._call("/auth/user/add", {"name": name, "password": "secret"})
                admin._call("/auth/role/add", {"name": name})
                admin._call("/auth/role/grant", {"name": name, "perm": permission})
                admin._call("/auth/user/grant", {"user": name, "role": name})
                flags[name] = ["--etcd", url, "--etcd-user", name]
                flags[name] += ["--etcd-password-file", str(password_path)]
            admin._call("/auth/enable", {})
        yield flags


def test_a_denied_compaction_is_reported_until_etcd_is_compacted(login_flags, monkeypatch, caplog):
    send_request = etcd._send_request

    def require_root_for_compaction(client, path, body):
        """Older versions let any user compact, but deny the list of users in the same way."""
        if path == "/kv/compaction":
            send_request(client, "/auth/user/list", {})
        return send_request(client, path, body)

    monkeypatch.setattr(etcd, "_send_request", require_root_for_compaction)
    monkeypatch.setattr(compaction, "COMPACTION_BYTES", PLAN_BYTES)
    monkeypatch.setattr(compaction, "_PROBE_INTERVAL_SECONDS", 0)
    with open_member(*login_flags["pce"]) as leader, open_member(*login_flags["pce"]) as follower:
        publish_plans(leader, 5)
        assert "--auto-compaction-retention" in call(leader, "status")["storage"]["warning"]
        assert caplog.text.count("--auto-compaction-retention") == 1
        assert leader.get_health_error() is None

        call(leader, "update", changes=[{"op": "add_node", "id": "a"}])
        wait_until(lambda: dump_state(follower.state) == dump_state(leader.state))

        with closing(
            etcd.Etcd(etcd.read_connection_settings(read_flags(login_flags["root"])))
        ) as root:
            root.compact(root.read_range("/").revision)
        wait_until(lambda: "warning" not in leader.get_storage_status())


def test_a_lease_renewal_logs_in_again_when_its_token_has_expired(login_flags, monkeypatch):
    send_request = etcd._send_request

    def require_token_for_renewal(client, path, body):
        """Newer versions check the token, and report the error in the body of the stream."""
        if path == "/lease/keepalive" and client.session.headers["Authorization"] == "expired.1":
            error = {"code": 16, "message": "etcdserver: invalid auth token"}
            raise ValueError(json.dumps({"error": error}))
        return send_request(client, path, body)

    monkeypatch.setattr(etcd, "_send_request", require_token_for_renewal)
    with closing(
        etcd.Etcd(etcd.read_connection_settings(read_flags(login_flags["pce"])))
    ) as client:
        client.read_range("/nmmcp/")
        lease = client.grant_lease(60)
        for gateway in client._iterate_clients():
            gateway.session.headers["Authorization"] = "expired.1"
        assert client.renew_lease(lease)
