"""The keys that the release with format 1 wrote to etcd open whole.

The sample has those keys, and that release's answers to `backup`, `reservations` and `history`.
"""

import gzip
import json
from base64 import b64decode
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

import msgpack
import msgspec
from members import call, dump_state, open_member

from nmmcpd.cluster import plan_sharing
from nmmcpd.cluster.etcd import ConnectionSettings, Endpoint, Etcd, put

SAMPLE_PATH = Path(__file__).parent / "samples" / "etcd_format_1.json.gz"


def write_keys(url, keys):
    """Write each key at its original revision, since a checkpoint refers to one."""
    endpoint = Endpoint("http", "127.0.0.1", urlsplit(url).port)
    with closing(Etcd(ConnectionSettings([endpoint]))) as etcd:
        for revision in range(2, max(key["modified"] for key in keys) + 1):
            puts = [
                put(key["key"], b64decode(key["value"]))
                for key in keys
                if key["modified"] == revision
            ]
            assert etcd.run_transaction([], puts or [put("/filler")]).revision == revision


def assert_contains(actual, expected, path):
    """Later releases may add fields, but must keep every value and list item."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_contains(actual[key], value, f"{path}.{key}")
    elif isinstance(expected, list):
        assert len(actual) == len(expected), path
        for index, value in enumerate(expected):
            assert_contains(actual[index], value, f"{path}[{index}]")
    else:
        assert actual == expected, path


def test_a_checkpoint_and_log_of_format_1_open_whole_and_take_new_writes(etcd_url):
    sample = json.loads(gzip.decompress(SAMPLE_PATH.read_bytes()))
    write_keys(etcd_url, sample["keys"])
    flags = ("--etcd", etcd_url, "--cluster", "sample")
    with open_member(*flags) as service:
        backup = call(service, "backup")
        for part in ("version", "topology", "overrides", "demands"):
            assert_contains(backup[part], sample["backup"][part], part)
        assert_contains(call(service, "reservations"), sample["reservations"], "reservations")
        for name, history in sample["histories"].items():
            assert_contains(call(service, "history", name=name), history, name)
        assert service.state.loads["pcep/r/x"].links == ("lis-mad",)

        call(service, "release", name="blue")
        with open_member(*flags) as other:
            assert dump_state(other.state) == dump_state(service.state)


def test_a_shared_plan_keeps_the_array_layout_of_format_1():
    stored = msgpack.packb((((7, "digest"), b"plan", {"chosen": 0}, 1.5), "error"))
    status = msgspec.msgpack.decode(stored, type=plan_sharing._PlannerStatus)
    assert (status.plan.input.version, status.plan.packed, status.error) == (7, b"plan", "error")
    assert msgspec.msgpack.encode(status) == stored
