"""Real daemons with feeds, while etcd is frozen."""

import json
import signal
from contextlib import ExitStack

from members import start_etcd
from peer import wait_until


def write_feed(path, is_direct_link_up):
    links = [
        {"id": link_id, "src": link_id[0], "dst": link_id[1]} for link_id in ("ab", "ac", "cb")
    ]
    links[0]["up"] = is_direct_link_up
    nodes = [{"id": node} for node in "abc"]
    path.write_text(json.dumps({"format": "nmmcp-topology/1", "nodes": nodes, "links": links}))


def test_every_member_follows_its_feed_while_etcd_is_frozen(tmp_path):
    def has_path_on_all_members(links):
        return all(
            [policy["path"] and policy["path"]["links"] for policy in daemon.call("reservations")]
            == [links]
            for daemon in daemons
        )

    def is_replicated():
        statuses = [daemon.call("status") for daemon in daemons]
        is_durable = all(status["storage"]["durable"] for status in statuses)
        return is_durable and len({status["version"] for status in statuses}) == 1

    feed_path = tmp_path / "feed.json"
    write_feed(feed_path, is_direct_link_up=True)
    with ExitStack() as cleanup:
        cluster = start_etcd(cleanup)
        cluster.wait_for_etcd()
        daemons = cluster.add_daemons(2, "--feed-file", feed_path, "--feed-every", 0.1)
        wait_until(lambda: daemons[0].call("status")["links"])
        daemons[0].call("reserve", name="lsp", src="a", dst="b", minimize="hops")
        wait_until(lambda: has_path_on_all_members(["ab"]))

        cluster.etcds[0].send(signal.SIGSTOP)
        write_feed(feed_path, is_direct_link_up=False)
        wait_until(lambda: has_path_on_all_members(["ac", "cb"]))
        assert all(daemon.call("status")["storage"]["unreplicated"] for daemon in daemons)

        cluster.etcds[0].send(signal.SIGCONT)
        wait_until(is_replicated)
        assert has_path_on_all_members(["ac", "cb"])
        assert daemons[0].call("route", src="a", dst="b")["path"]["links"] == ["ac", "cb"]

        write_feed(feed_path, is_direct_link_up=True)
        wait_until(lambda: daemons[1].call("route", src="a", dst="b")["path"]["links"] == ["ab"])
        assert not any("Traceback" in daemon.log for daemon in daemons)
