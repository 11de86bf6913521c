"""Studies on a real daemon: their predictions, their three subjects, and their limits."""

import asyncio
import json
import os
import signal
from contextlib import suppress
from pathlib import Path
from random import Random

import pytest
from peer import wait_until
from planning.test_backup_predictions import (
    generate_changes,
    generate_router,
    get_loads,
    get_paths,
    sum_reserved_loads,
)
from ted.plane_documents import build_change, build_square

import nmmcp
from nmmcp import AsyncClient, Client, NmmcpError
from nmmcp.cli.dispatch import dispatch
from nmmcp.engine.budget import Budget
from nmmcp.network.document import from_document
from nmmcpd.core.studies import MAX_PENDING_STUDIES, StudyCall
from nmmcpd.studies.pool import MAX_RUNNING_STUDIES, StudyPool

TIMEOUT_SECONDS = 120  # A study runs at a low priority.
STUDIES = ("analyse_failures", "simulate_changes", "plan_capacity")


def list_study_pids(parent_pid):
    pids = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            is_child = (
                int((process / "stat").read_text().rpartition(")")[2].split()[1]) == parent_pid
            )
            if is_child and b"nmmcpd.studies" in (process / "cmdline").read_bytes():
                pids.append(int(process.name))
    return pids


@pytest.fixture
def daemon(start_daemon, backbone):
    return start_daemon("--topology", backbone, "--reoptimize-after", 0)


@pytest.fixture
def client(daemon):
    with Client(daemon.address, timeout=TIMEOUT_SECONDS) as client:
        yield client


def pause_idle_process(daemon, client):
    """Stop the daemon's study process, so that the next study cannot finish. Return its pid."""
    client.simulate_changes()
    (pid,) = list_study_pids(daemon.process.pid)
    os.kill(pid, signal.SIGSTOP)
    return pid


def test_a_prediction_equals_what_the_daemon_then_does(client):
    for seed in range(4):
        random = Random(seed)
        client.restore(generate_router(random).backup(), force=True)
        for _ in range(3):
            changes = generate_changes(random, from_document(client.topology()))
            study = client.simulate_changes(changes)
            assert study["version"] == client.status()["version"]
            assert get_loads(study, "before") == sum_reserved_loads(client)
            expected = get_paths(client.reservations()) | get_paths(study["policies"])
            client.update(changes, force=True)
            wait_until(lambda expected=expected: get_paths(client.reservations()) == expected)
            assert get_loads(study, "after") == sum_reserved_loads(client)


def test_each_failure_equals_what_the_daemon_then_does(client):
    backup = generate_router(Random(2)).backup()
    client.restore(backup, force=True)
    failures = client.analyse_failures(kinds=["link", "node"], scale=2)["failures"]
    assert any(failure["outcome"]["down"] for failure in failures)
    for failure in failures:
        client.restore(backup, force=True)
        client.update([{"op": f"set_{failure['kind']}", "id": failure["id"], "up": False}])
        down = sorted(entry["name"] for entry in client.reservations(state="down"))
        assert failure["outcome"]["down"] == down
        peak = 2 * max(sum_reserved_loads(client).values()) / 10e9
        assert failure["max_utilisation"] == pytest.approx(peak)


@pytest.mark.parametrize("method", ["igp", "sr"])
def test_upgrades_cover_reservations_that_move_in_a_failure(client, method):
    router = build_square()
    router.reserve("r", "A", "D", bandwidth="9G")
    router.set_demands([{"id": "d", "src": "A", "dst": "C", "bandwidth": "4G"}])
    client.restore(router.backup(), force=True)
    plan = client.plan_capacity(survive="link", module="5G", method=method)
    assert plan["max_utilisation_before"] == pytest.approx(1.3)
    assert {"AC", "AB"} <= {link for upgrade in plan["upgrades"] for link in upgrade["links"]}
    client.update(
        build_change(link, capacity=upgrade["new_capacity"])
        for upgrade in plan["upgrades"]
        for link in upgrade["links"]
    )
    failures = client.analyse_failures(kinds=["link"])["failures"]
    assert max(failure["max_utilisation"] for failure in failures) == pytest.approx(
        plan["max_utilisation"]
    )
    assert plan["max_utilisation"] <= 1 and not any(failure["lost"] for failure in failures)


def test_a_file_a_backup_and_a_daemon_give_the_same_loads(
    daemon, client, backbone, tmp_path, capsys
):
    demands_path = backbone.with_name("demands.json")
    client.set_demands(nmmcp.load_demands(demands_path, nmmcp.load(backbone)))
    (backup_path := tmp_path / "backup.json").write_text(json.dumps(client.backup()))
    subjects = (backbone, "--demands", demands_path), (backup_path,), ("--connect", daemon.address)

    def run_command(command, *arguments):
        assert dispatch([*command.split(), "--scale", "1.3", *map(str, arguments)]) == 0
        return capsys.readouterr().out

    for command, table, field in (
        ("failures", "links", "worst_load"),
        ("what-if --fail-link par-fra --set fra-vie igp=50", "links", "after"),
        ("capacity --survive link --target-utilisation 80%", "upgrades", "worst_load"),
    ):
        expected, *others = (
            [row[field] for row in json.loads(run_command(command, *subject, "--json"))[table]]
            for subject in subjects
        )
        assert any(expected) and others == [pytest.approx(expected)] * 2
        assert "Warsaw" in run_command(command, *subjects[-1])


def test_invalid_options_are_refused_and_the_process_is_reused(daemon, client):
    for method in STUDIES:
        for option in ("workers", "scheduler", "plan", "demands"):
            with pytest.raises(NmmcpError, match=f"option '{option}'"):
                client.call(method, **{option: 1})
    assert list_study_pids(daemon.process.pid) == []
    client.simulate_changes()
    pids = list_study_pids(daemon.process.pid)
    for method in STUDIES:
        for scale in (0, -1, float("nan"), 1e7, "2", True, [1]):
            with pytest.raises(NmmcpError, match="scale must be above 0"):
                client.call(method, scale=scale)
    with pytest.raises(NmmcpError, match="no link 'zz'") as raised:
        client.simulate_changes([{"op": "set_link", "id": "zz", "up": False}])
    assert raised.value.code == "unknown_link"
    assert list_study_pids(daemon.process.pid) == pids


def test_a_study_past_its_budget_is_killed(daemon, client):
    pause_idle_process(daemon, client)
    with pytest.raises(NmmcpError, match="budget_ms") as raised:
        client.analyse_failures(budget_ms=100)
    assert raised.value.code == "too_large"
    assert list_study_pids(daemon.process.pid) == []


def test_other_calls_proceed_and_a_study_ends_with_its_connection(daemon, client):
    pause_idle_process(daemon, client)

    async def call_during_study():
        async with AsyncClient(daemon.address) as other_client:
            study = asyncio.create_task(other_client.analyse_failures())
            await asyncio.sleep(0)
            assert (await other_client.reserve("r", "Lisbon", "Riga"))["status"] == "found"
            assert (await other_client.tree("Lisbon", ["Riga"]))["status"] == "found"
            assert not study.done()
            study.cancel()

    asyncio.run(call_during_study())
    wait_until(lambda: list_study_pids(daemon.process.pid) == [])


def test_a_crash_fails_only_that_study(daemon, client):
    pid = pause_idle_process(daemon, client)

    async def kill_during_study():
        async with AsyncClient(daemon.address) as other_client:
            study = asyncio.create_task(other_client.analyse_failures())
            await asyncio.sleep(0)
            await other_client.simulate_changes()  # It takes a second process.
            os.kill(pid, signal.SIGKILL)
            await study

    with pytest.raises(NmmcpError, match="ended with status -9"):
        asyncio.run(kill_during_study())
    assert client.analyse_failures(kinds=["srlg"])["failures"]


def test_studies_past_the_limit_are_refused(daemon):
    async def call_many():
        async with AsyncClient(daemon.address, timeout=TIMEOUT_SECONDS) as client:
            calls = (client.simulate_changes() for _ in range(MAX_PENDING_STUDIES + 2))
            return await asyncio.gather(*calls, return_exceptions=True)

    codes = [getattr(result, "code", None) for result in asyncio.run(call_many())]
    assert (codes.count(None), codes.count("busy")) == (MAX_PENDING_STUDIES, 2)
    assert len(list_study_pids(daemon.process.pid)) == MAX_RUNNING_STUDIES


def test_an_idle_process_is_closed():
    pool = StudyPool(idle_seconds=0.05)
    try:
        call = StudyCall("simulate_changes", {}, build_square()._ted.state, 0.05)
        assert json.loads(pool.run(call, Budget(TIMEOUT_SECONDS)).json)["links"]
        wait_until(lambda: list_study_pids(os.getpid()) == [])
    finally:
        pool.stop()


def test_a_stopping_daemon_answers_and_kills_a_running_study(daemon, client):
    pid = pause_idle_process(daemon, client)

    async def stop_during_study():
        async with AsyncClient(daemon.address) as other_client:
            study = asyncio.create_task(other_client.analyse_failures())
            await asyncio.sleep(0)
            await other_client.status()
            daemon.process.terminate()
            await study

    with pytest.raises(NmmcpError, match="was cancelled"):
        asyncio.run(stop_during_study())
    assert daemon.process.wait(30) == 0 and not Path(f"/proc/{pid}").exists()
