"""The contract of every store, and etcd's additions. The services run in this process."""

import random
import socket
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from certificates import make_certificates
from members import call, dump_state, open_member, open_service, start_etcd
from peer import wait_until

from nmmcp import NmmcpError
from nmmcp.policies.model import UndelegatedLsp
from nmmcp.ted.calls import Handlers
from nmmcpd import cluster
from nmmcpd.cluster import etcd as etcd_client
from nmmcpd.cluster import log as etcd_log
from nmmcpd.cluster import store as etcd_store
from nmmcpd.config.flags import read_flags
from nmmcpd.core.sqlite_store import SqliteStore

sys.path.append(str(Path(__file__).parents[1] / "daemon"))
from test_store import BACKUP, ENDPOINTS, apply_random_write, dump_backup


@pytest.fixture(params=["sqlite", "etcd"])
def open_store(request, tmp_path):
    if request.param == "etcd":
        return request.getfixturevalue("join_cluster")
    return lambda: open_service(lambda empty: SqliteStore(tmp_path, empty))


def write_at_random(service, rng):
    """Use the write queue, because `apply_random_write` suppresses write conflicts."""
    service.store.write(lambda: apply_random_write(service.ted, rng), "bulk")


def list_keys(service, prefix=""):
    store = service.store
    prefix = store._log.probe.removesuffix("probe") + prefix
    return [row.key for row in store._etcd.read_range(prefix).rows]


def test_a_new_store_is_empty_and_durable(open_store):
    with open_store() as service:
        assert service.snapshot.version == 0
        assert service.get_storage_status() == {"durable": True, "error": None}
        assert service.get_term()


def test_state_is_identical_after_reopening(open_store):
    rng = random.Random(0)
    with open_store() as service:
        call(service, "restore", backup=BACKUP)
        call(service, "reserve", name="pair", **ENDPOINTS, bandwidth=1, standby="link")
    for _ in range(3):
        before = dump_state(service.state)
        with open_store() as service:
            assert dump_state(service.state) == before
            for _ in range(15):
                write_at_random(service, rng)


def test_rejected_write_is_not_stored(open_store):
    with open_store() as service:
        version = call(service, "restore", backup=BACKUP)["version"]
        with pytest.raises(NmmcpError, match="if_version"):
            call(service, "update", changes=[{"op": "add_node", "id": "x"}], if_version=0)
    with open_store() as service:
        assert service.snapshot.version == version


def test_members_converge_under_alternating_writes(join_cluster):
    rng = random.Random(1)
    with join_cluster() as first, join_cluster() as second:
        call(first, "restore", backup=BACKUP)
        first.report_delegations([], [], {"pcep/r/x": UndelegatedLsp(("lis-mad",), 5.0)})
        for _ in range(35):
            writer, reader = rng.sample([first, second], 2)
            write_at_random(writer, rng)
            reader.store._sync()
            assert dump_state(reader.state) == dump_state(writer.state)


def test_policy_that_failed_on_one_member_recovers_on_another(join_cluster):
    links = [{"id": link_id, "src": link_id[0], "dst": link_id[1]} for link_id in ("ab", "bc")]
    with join_cluster() as first, join_cluster() as second:
        call(first, "load", topology={"nodes": [{"id": node} for node in "abc"], "links": links})
        call(first, "reserve", name="r", src="a", dst="c")
        for service, link, up in (
            (first, "bc", False),
            (second, "ab", False),
            (second, "bc", True),
        ):
            call(service, "update", changes=[{"op": "set_link", "id": link, "up": up}])
        call(first, "update", changes=[{"op": "set_link", "id": "ab", "up": True}])
        wait_until(lambda: first.drain_queue() or first.state.policies["r"].links == ("ab", "bc"))


def test_a_member_catches_up_past_a_trimmed_log_and_a_compaction(join_cluster, monkeypatch):
    monkeypatch.setattr(etcd_store, "CHECKPOINT_BYTES", 0)
    monkeypatch.setattr(etcd_log, "_INLINE_BYTES", 300)
    monkeypatch.setattr(etcd_log, "_PART_BYTES", 1000)
    rng = random.Random(2)
    with join_cluster() as leader, join_cluster() as lagging:
        call(leader, "restore", backup=BACKUP)
        lagging.store._sync()
        replicated_log = leader.store._log
        with lagging.ted.lock_for_replay():  # The lock blocks its replay.
            for _ in range(3):
                for _ in range(10):
                    write_at_random(leader, rng)
                leader.store._put_checkpoint(replicated_log.read_newest(replicated_log.checkpoint))
            call(leader, "update", changes=[])
            lagging.store._cached_heads.clear()
            assert len(list_keys(leader, "log/")) < 12
        wait_until(lambda: lagging.snapshot.version == leader.snapshot.version)
        assert len({key.split("/")[5] for key in list_keys(leader, "parts/checkpoint/")}) == 1
        with join_cluster() as new_member:
            assert (
                dump_state(new_member.state)
                == dump_state(lagging.state)
                == dump_state(leader.state)
            )
            call(lagging, "update", changes=[])


def test_fence_rejects_writes_from_a_stale_leader(join_cluster, monkeypatch):
    with join_cluster() as old_leader, join_cluster() as new_leader:
        call(old_leader, "restore", backup=BACKUP)
        term, version = old_leader.get_term(), old_leader.snapshot.version
        monkeypatch.setattr(old_leader.store, "get_term", lambda: term)
        old_leader.store._member.may_lead = False
        wait_until(new_leader.get_term)
        with pytest.raises(NmmcpError) as raised:
            old_leader.store.write(lambda: Handlers(old_leader.ted).set_demands([]), "leader")
        assert raised.value.code == "unavailable"
        assert call(new_leader, "update", changes=[])["version"] == version + 1


def test_write_is_applied_once_if_its_reply_is_lost(join_cluster, monkeypatch):
    def post(self, client, path, body):
        reply = original_post(self, client, path, body)
        if body.get("success") and body not in lost_requests:
            lost_requests.append(body)
            raise TimeoutError
        return reply

    original_post, lost_requests = etcd_client.Etcd._post, []
    with join_cluster() as service:
        monkeypatch.setattr(etcd_client.Etcd, "_post", post)
        assert call(service, "update", changes=[{"op": "add_node", "id": "x"}]) == {"version": 1}
        assert call(service, "restore", backup=BACKUP) == {"version": 2}  # It uses the queue.
        assert len(lost_requests) >= 3


def test_a_member_keeps_its_state_if_etcd_loses_it(join_cluster):
    with join_cluster() as service:
        call(service, "restore", backup=BACKUP)
        service.store._etcd.run_transaction(
            [], [etcd_client.delete(key) for key in list_keys(service)]
        )
        with pytest.raises(NmmcpError, match="etcd has lost versions"):
            call(service, "update", changes=[])
        assert (service.get_term(), len(service.state.policies)) == (0, len(BACKUP["reservations"]))


def test_full_etcd_rejects_writes_with_the_cause(join_cluster):
    def set_alarm(action):
        etcd = service.store._etcd
        member_id = etcd._call("/maintenance/status", {})[0]["header"]["member_id"]
        client = next(etcd._iterate_clients())
        body = {"action": action, "alarm": "NOSPACE", "memberID": member_id}
        client.post(client.get_url("/maintenance/alarm"), json=body)

    with join_cluster() as service:
        set_alarm("ACTIVATE")
        try:
            with pytest.raises(NmmcpError, match=r"nothing was changed.*space.*defragment"):
                call(service, "update", changes=[])
            assert "space" in service.get_health_error()
        finally:
            set_alarm("DEACTIVATE")
        assert call(service, "update", changes=[{"op": "add_node", "id": "x"}]) == {"version": 1}

        set_alarm("ACTIVATE")
        try:
            with pytest.raises(NmmcpError, match=r"taken effect on this member.*space"):
                call(service, "update", changes=[{"op": "set_node", "id": "x", "up": False}])
        finally:
            set_alarm("DEACTIVATE")
        wait_until(lambda: service.get_storage_status()["durable"])
    with join_cluster() as service:
        assert not service.snapshot.network.nodes["x"].up


def test_tls_and_a_password(tmp_path, monkeypatch):
    monkeypatch.setattr(etcd_store, "_START_SECONDS", 0)
    monkeypatch.setattr(etcd_client, "RETRY_SECONDS", 0)
    directory = make_certificates(tmp_path, client_subject="/O=client")
    with ExitStack() as cleanup:
        files = {"cert": "server.crt", "key": "server.key", "trusted-ca": "ca.crt"}
        flags = [f"--{flag}-file={directory / name}" for flag, name in files.items()]
        etcd_cluster = start_etcd(cleanup, *flags, "--client-cert-auth", "--bcrypt-cost=4")
        ca_flags = [
            "--etcd",
            f"https://127.0.0.1:{etcd_cluster.etcds[0].port}",
            "--etcd-ca",
            directory / "ca.crt",
        ]
        tls_flags = [
            *ca_flags,
            "--etcd-cert",
            directory / "client.crt",
            "--etcd-key",
            directory / "client.key",
        ]
        wait_until(lambda: "serving client requests" in etcd_cluster.etcds[0].log)
        admin = etcd_client.Etcd(
            etcd_client.read_connection_settings(read_flags(list(map(str, tls_flags))))
        )
        cleanup.callback(admin.close)
        for name, prefix in (("root", "/"), ("pce", "/nmmcp/")):
            permission = {"permType": "READWRITE", **etcd_client.build_key_range(prefix)}
            admin._call("/auth/user/add", {"name": name, "password": "secret"})
            admin._call("/auth/role/add", {"name": name})
            admin._call("/auth/role/grant", {"name": name, "perm": permission})
            admin._call("/auth/user/grant", {"user": name, "role": name})
        admin._call("/auth/enable", {})
        login_flags = [
            *tls_flags,
            "--etcd-user",
            "pce",
            "--etcd-password-file",
            tmp_path / "password",
        ]
        (tmp_path / "password").write_text("wrong\n")
        for invalid_flags, expected_message in (
            (ca_flags[:2], "not trusted"),
            (ca_flags, "--etcd-cert"),
            (tls_flags, "give --etcd-user"),
            (login_flags, "invalid user ID or password"),
        ):
            with pytest.raises(NmmcpError, match=expected_message):
                cleanup.enter_context(open_member(*invalid_flags))
        (tmp_path / "password").write_text("secret\n")
        with open_member(*login_flags) as first, open_member(*login_flags) as second:
            for client in first.store._etcd._iterate_clients():
                client.session.headers["Authorization"] = "expired.1"
            call(first, "restore", backup=BACKUP)
            assert next(second.store._etcd.watch("/nmmcp/", 1))
            wait_until(lambda: dump_backup(second.state) == dump_backup(first.state))


@pytest.mark.parametrize(
    ("flags", "expected_message"),
    [
        ("--cluster a", "needs --etcd"),
        ("--etcd 127.0.0.1:1", "give http://HOST:PORT"),
        ("--etcd http://a:b@127.0.0.1:1", "give --etcd-user"),
        ("--etcd http://127.0.0.1:1 --state x", "not both"),
        ("--etcd http://127.0.0.1:1 --cluster a/b", "letters"),
        ("--etcd http://127.0.0.1:1 --etcd-ca x", "https"),
        ("--etcd https://127.0.0.1:1 --etcd-ca x", "cannot load"),
        ("--etcd https://127.0.0.1:1 --etcd-user x", "go together"),
    ],
)
def test_bad_flags_are_refused_before_any_connection(flags, expected_message):
    with pytest.raises(NmmcpError, match=expected_message):
        cluster.configure(read_flags(flags.split()))


def test_a_write_that_could_not_connect_is_not_in_doubt(monkeypatch):
    monkeypatch.setattr(etcd_client, "RETRY_SECONDS", 0)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        endpoint = etcd_client.Endpoint("http", *unused.getsockname())
        client = etcd_client.Etcd(etcd_client.ConnectionSettings([endpoint]))
        with pytest.raises(etcd_client.EtcdError, match="connection refused") as raised:
            client.run_transaction([], [etcd_client.put("key")])
        assert not raised.value.is_in_doubt

        unused.listen()  # It accepts the request, and never replies.
        with pytest.raises(etcd_client.EtcdError, match="timed out") as raised:
            client.run_transaction([], [etcd_client.put("key")])
        assert raised.value.is_in_doubt
        client.close()
