"""Members that lose etcd apply network events in memory, and merge them when it returns."""

import random
from contextlib import ExitStack, contextmanager, suppress
from copy import replace

import pytest
from members import call, dump_state
from peer import wait_until

from nmmcp import NmmcpError
from nmmcp.network.document import from_document
from nmmcp.policies.model import InstallState
from nmmcpd.cluster import etcd, member, ranges
from nmmcpd.core.calls import ClientContext
from nmmcpd.core.store import Bid

IGP_METRICS = {"ab": 1, "ac": 2, "cb": 2, "ad": 3, "db": 3}
TOPOLOGY = {
    "nodes": [{"id": node} for node in "abcd"],
    "links": [
        {"id": link, "src": link[0], "dst": link[1], "capacity": 10, "metrics": {"igp": metric}}
        for link, metric in IGP_METRICS.items()
    ],
}
A_TO_B = {"src": "a", "dst": "b", "minimize": "igp"}


@pytest.fixture
def pair(join_cluster, monkeypatch):
    """The leader and a follower, with the policy `lsp` on the link `ab`."""
    monkeypatch.setattr(etcd, "RETRY_SECONDS", 0.01)
    monkeypatch.setattr(member, "_HEARTBEAT_SECONDS", 0.05)
    with join_cluster() as leader, join_cluster() as follower:
        call(leader, "load", topology=TOPOLOGY)
        call(leader, "reserve", name="lsp", **A_TO_B, bandwidth=6)
        wait_until_converged(leader, follower)
        yield leader, follower


@contextmanager
def disconnect(service, wait=True):
    """Fail every call that `service` makes to etcd."""

    def refuse_connection(*_):
        raise ConnectionRefusedError

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(service.store._etcd, "_post", refuse_connection)
        if wait:
            wait_until(
                lambda: service.get_storage_status().get("unreplicated") and service.store.fault
            )
        yield


def wait_until_converged(*services):
    def has_converged():
        for service in services:
            if service.get_storage_status() != {"durable": True, "error": None}:
                return False
            service.store._sync()
        return all(dump_state(other.state) == dump_state(services[0].state) for other in services)

    wait_until(has_converged, 30)


def set_link(service, link, **fields):
    return call(service, "update", changes=[{"op": "set_link", "id": link, **fields}])


def fail_link_locally(service, link, **fields):
    with pytest.raises(NmmcpError, match="taken effect on this member") as raised:
        set_link(service, link, up=False, **fields)
    assert raised.value.code == "unavailable"


def report_link(service, link, up):
    """Report a change as a feed does."""
    network = from_document(TOPOLOGY)
    before, after = (
        replace(network, links={link: replace(network.links[link], up=is_up)})
        for is_up in (not up, up)
    )
    service.report_changes(before, after)


def list_down_links(service):
    return {link.id for link in service.snapshot.network.links.values() if not link.up}


def record_deltas(service):
    deltas = []
    service.subscribe(deltas.append)
    return deltas


@pytest.mark.parametrize("is_detected", [True, False])
@pytest.mark.parametrize("pin", [True, False])
def test_a_reported_failure_applies_without_etcd_and_survives_the_merge(pair, is_detected, pin):
    leader, follower = pair
    deltas = record_deltas(follower)
    with disconnect(follower, wait=is_detected):
        fail_link_locally(follower, "ab", pin=pin)
        assert call(follower, "route", **A_TO_B)["path"]["links"] == ["ac", "cb"]
        assert follower.state.policies["lsp"].links == ("ac", "cb")
        assert call(follower, "status")["storage"]["unreplicated"]
        call(leader, "reserve", name="new", **A_TO_B, bandwidth=1)
    wait_until_converged(leader, follower)
    assert list_down_links(leader) == {"ab"}
    assert leader.state.policies["lsp"].links == ("ac", "cb")
    assert "ab" not in (leader.state.policies["new"].links or ())
    paths = [delta.after.policies["lsp"].links for delta in deltas]
    assert set(paths[paths.index(("ac", "cb")) :]) == {("ac", "cb")}


def test_nothing_but_a_failure_is_accepted_from_a_client_without_etcd(pair):
    leader, _ = pair
    version = leader.snapshot.version
    with disconnect(leader):
        for method, options in (
            ("reserve", {"name": "new", **A_TO_B}),
            ("release", {"name": "lsp"}),
            ("release", {"name": "unknown"}),
            ("update", {"changes": [{"op": "set_link", "id": "ab", "capacity": 99}]}),
            ("load", {"topology": {"nodes": [], "links": []}}),
        ):
            with pytest.raises(NmmcpError, match="nothing was changed") as raised:
                call(leader, method, **options)
            assert raised.value.code == "unavailable"
        with pytest.raises(NmmcpError, match="nothing was changed"):
            leader.store.write(lambda: call(leader, "reserve", name="new", **A_TO_B), "network")
        assert leader.snapshot.version == version


def test_the_merge_does_not_oversubscribe_a_link_that_both_sides_used(pair):
    leader, follower = pair
    with disconnect(follower):
        fail_link_locally(follower, "ab")
        assert call(leader, "reserve", name="new", **A_TO_B, bandwidth=6)["status"] == "found"
        assert leader.state.policies["new"].links == ("ac", "cb")
    wait_until_converged(leader, follower)
    assert leader.state.policies["lsp"].links == ("ac", "cb")
    assert max(dump_state(leader.state)["reserved"].values()) <= 10


def test_a_policy_that_another_member_released_stays_released(pair):
    leader, follower = pair
    context = ClientContext(print)
    follower.call("subscribe", {}, context)
    with disconnect(follower):
        fail_link_locally(follower, "ab")
        call(leader, "release", name="lsp")
    wait_until_converged(leader, follower)
    assert not follower.state.policies
    events = list(iter(context.inbox.take, None))
    assert [event["event"] for event in events] == ["moved", "released"]
    assert events[0]["version"] < events[1]["version"]


def test_a_subscriber_resumes_from_an_unreplicated_version_on_any_member(pair):
    leader, follower = pair
    with disconnect(follower):
        fail_link_locally(follower, "ab")
        since = follower.snapshot.version
        call(leader, "reserve", name="new", src="a", dst="d")
        with pytest.raises(NmmcpError, match="not yet replicated"):
            call(leader, "subscribe", since=since)
    wait_until_converged(leader, follower)
    for service in pair:
        context = ClientContext(print)
        service.call("subscribe", {"since": since}, context)
        events = [(event["name"], event["event"]) for event in iter(context.inbox.take, None)]
        assert events == [("new", "created"), ("lsp", "moved")]


def test_the_merge_keeps_the_install_state_from_a_member_that_took_over(pair):
    def set_install_state(service, install_state):
        def write():
            with service.ted.begin_transaction() as transaction:
                policy = transaction.policies["lsp"]
                primary = replace(policy.primary, install_state=install_state)
                transaction.store(replace(policy, primary=primary))

        service.store.write(write, "network")

    leader, follower = pair
    with disconnect(follower):
        set_install_state(follower, InstallState.NO_SESSION)
        set_install_state(leader, InstallState.PENDING)
    wait_until_converged(leader, follower)
    assert follower.state.policies["lsp"].primary.install_state is InstallState.PENDING


def test_a_failure_that_the_others_saw_end_is_not_repeated_but_a_later_one_is_kept(pair):
    leader, follower = pair
    with disconnect(follower):
        for link in ("ad", "db"):
            for up in (False, True):
                set_link(leader, link, up=up)
            report_link(follower, link, up=False)
        report_link(follower, "db", up=True)
        report_link(follower, "db", up=False)
    wait_until_converged(leader, follower)
    assert list_down_links(leader) == {"db"}


def test_a_followers_first_report_applies_only_its_failures(pair):
    leader, follower = pair
    set_link(leader, "ad", up=False)
    wait_until_converged(leader, follower)
    network = from_document(TOPOLOGY)
    links = {**network.links, "ab": replace(network.links["ab"], up=False)}
    assert not follower.get_report_term()
    with disconnect(follower):
        wait_until(follower.get_report_term)
        follower.report_changes(None, replace(network, links=links))
        assert list_down_links(follower) == {"ab", "ad"}
    wait_until_converged(leader, follower)
    assert list_down_links(leader) == {"ab", "ad"}


def test_min_version_is_not_met_by_an_unreplicated_version(pair):
    leader, follower = pair
    with disconnect(follower):
        fail_link_locally(follower, "ab")
        written_version = set_link(leader, "ad", capacity=5)["version"]
        assert follower.snapshot.version > written_version
        with pytest.raises(NmmcpError, match="unreplicated since"):
            call(follower, "route", **A_TO_B, min_version=written_version)
        answer = call(leader, "route", **A_TO_B, min_version=follower.snapshot.version)
        assert answer["version"] == written_version


def test_a_retry_gets_the_first_result_on_any_member(pair):
    leader, follower = pair
    for method, options in (
        ("update", {"changes": [{"op": "add_link", "src": "b", "dst": "a"}]}),
        ("update", {"changes": [{"op": "set_link", "id": "ab", "up": False}]}),
        ("reserve", {"name": "new", **A_TO_B}),
        ("release", {"name": "new"}),
        ("load", {"topology": TOPOLOGY}),
    ):
        options["request_id"] = f"request-{leader.snapshot.version}"
        with follower.ted.lock:  # The follower learns of the first attempt only from its conflict.
            first_result = call(leader, method, **options)
            assert call(follower, method, **options) == first_result
        wait_until_converged(leader, follower)
        assert leader.snapshot.version == first_result["version"]


def test_a_retry_of_an_unreplicated_failure_succeeds_only_after_the_merge(pair):
    leader, follower = pair
    options = {"changes": [{"op": "set_link", "id": "ab", "up": False}], "request_id": "first"}
    with disconnect(follower):
        for _ in range(2):
            with pytest.raises(NmmcpError, match="not replicated"):
                call(follower, "update", **options)
    wait_until_converged(leader, follower)
    version = set_link(leader, "ab", up=True)["version"]
    assert call(leader, "update", **options) == call(follower, "update", **options)
    wait_until_converged(leader, follower)
    assert (leader.snapshot.version, list_down_links(leader)) == (version, set())


def test_a_member_that_can_learn_of_no_failure_gives_up_routers_that_have_another(pair):
    leader, follower = pair
    leader.store.set_bid(Bid(has_topology_source=True, routers_digest="same"))
    for digest, expected in (("other", False), ("same", True)):
        bid = Bid(routers_digest=digest)
        follower.store.set_bid(bid)
        expected_bids = {leader.store._member.bid, bid}
        for service in pair:
            get_bids = service.store._member.get_bids
            wait_until(lambda: set(get_bids().values()) == expected_bids)  # noqa: B023
        with disconnect(leader), disconnect(follower):
            assert (leader.is_cut_off(), follower.is_cut_off()) == (False, expected)


def test_the_log_leaves_its_range_before_it_reaches_an_unreplicated_one(join_cluster, monkeypatch):
    monkeypatch.setattr(ranges, "RANGE_SIZE", 20)
    with join_cluster() as service:
        for index in range(19):
            call(service, "update", changes=[{"op": "add_node", "id": f"n{index}"}])
        wait_until(lambda: service.snapshot.version == 40)
        assert len(service.snapshot.network.nodes) == 19


def test_random_outages_lose_no_failure_and_reuse_no_version(pair):
    rng = random.Random(3)
    histories = [record_deltas(service) for service in pair]
    for _ in range(8):
        failed_links = rng.sample(sorted(IGP_METRICS), 3)
        with ExitStack() as outages:
            for service in rng.sample(pair, rng.randint(1, 2)):
                outages.enter_context(disconnect(service, wait=rng.random() < 0.5))
            for link in failed_links:
                service = rng.choice(pair)
                with suppress(NmmcpError):
                    set_link(service, link, up=False)
                assert link in list_down_links(service)
        wait_until_converged(*pair)
        assert list_down_links(pair[0]) == set(failed_links)
        assert not set(pair[0].state.policies["lsp"].links or ()) & set(failed_links)
        for link in failed_links:
            set_link(rng.choice(pair), link, up=True)
        wait_until_converged(*pair)

    state_by_version = {}
    for deltas in histories:
        versions = [delta.after.snapshot.version for delta in deltas]
        assert versions == sorted(set(versions))
        for version, delta in zip(versions, deltas, strict=True):
            dump = dump_state(delta.after)
            assert state_by_version.setdefault(version, dump) == dump
