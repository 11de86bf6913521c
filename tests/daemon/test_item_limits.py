"""A message is refused on its item count, before it is decoded."""

import gzip
import json
import re
from http.client import HTTPConnection
from pathlib import Path

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st
from peer import Peer

from nmmcp.errors import NmmcpError
from nmmcpd.northbound.item_count import MessagePackCounter, check_item_count, count_json_items
from nmmcpd.northbound.rpc.wire import Decoder, read_call

SCALARS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**63), 2**64 - 1),
    st.floats(allow_nan=False),
    st.text('a"\\[]{},:é', max_size=40),
)
DOCUMENTS = st.recursive(
    SCALARS, lambda child: st.lists(child) | st.dictionaries(st.text('k"\\,'), child)
)


def count_decoded_items(value, min_entry_count=0):
    if isinstance(value, msgpack.ExtType):
        return 3
    if not isinstance(value, list | dict):
        return 0
    entries = value.values() if isinstance(value, dict) else value
    nested_count = sum(count_decoded_items(child, min_entry_count) for child in entries)
    return 3 + max(len(value), min_entry_count) + nested_count


def count_packed_items(data):
    counter = MessagePackCounter()
    while counter.offset < len(data):
        counter.advance(data, min(counter.offset + 5, len(data)))
    assert counter.offset == len(data)
    return counter.item_count


def pack_array(entry, entry_count):
    return b"\xdd" + entry_count.to_bytes(4) + entry * entry_count


def pack_request(method, option, packed_value):
    return msgpack.packb([0, 7, method, [{option: None}]])[:-1] + packed_value


def get_peak_memory_mib(daemon):
    status = Path(f"/proc/{daemon.process.pid}/status")
    if not status.exists():
        pytest.skip("needs /proc")
    return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) // 1024


@given(DOCUMENTS)
def test_counts_match_the_decoded_document(document):
    assert count_packed_items(msgpack.packb(document)) == count_decoded_items(document)
    expected_count = count_decoded_items(document, min_entry_count=1)
    assert count_json_items(json.dumps(document).encode()) == expected_count


@pytest.mark.parametrize("length", [1, 2, 3, 4, 8, 16, 32, 256, 65536])
def test_every_length_format_is_counted(length):
    document = [
        "," * length,
        b"\x80" * length,
        msgpack.ExtType(1, b"\x80" * length),
        [0.5] * length,
        dict.fromkeys(map(str, range(length)), ","),
    ]
    for use_single_float in (False, True):
        data = msgpack.packb(document, use_single_float=use_single_float)
        assert count_packed_items(data) == count_decoded_items(document)
    del document[1:3]
    assert count_json_items(json.dumps(document).encode()) == count_decoded_items(document)


@pytest.mark.parametrize(
    "entry",
    [
        {"src": "1234", "dst": "4321", "bandwidth": 1},
        {"id": "l12345", "src": "1234", "dst": "4321", "metrics": {"igp": 1}, "srlgs": [1, 2]},
    ],
)
def test_a_message_of_terse_entries_may_fill_the_size_limit(entry):
    max_message_bytes = 64 << 20
    entry_count = max_message_bytes // len(msgpack.packb(entry))
    item_count = entry_count * (1 + count_decoded_items(entry))
    check_item_count(item_count, max_message_bytes, max_message_bytes)


def test_a_message_without_capacity_is_skipped_and_the_next_is_decoded():
    def reject_items(item_count):
        raise NmmcpError(f"{item_count} items", "busy")

    decoder = Decoder(1 << 20)
    before, after = [0, 6, "status", []], [0, 8, "status", []]
    request = pack_request("update", "changes", pack_array(b"\x00", 2000))
    decoder.feed(msgpack.packb(before) + request + msgpack.packb(after))
    first, refused, last = filter(None, decoder.iterate_messages(reject_items))
    assert (first, refused[1], last) == (before, 7, after)
    with pytest.raises(NmmcpError, match="2018 items"):
        read_call(*refused[2:])


def test_rpc_refuses_every_shape_and_keeps_the_connection(start_daemon, backbone, kernel):
    daemon = start_daemon("--topology", backbone, "--kernel", kernel)
    initial_mib = get_peak_memory_mib(daemon)
    empty_maps = pack_array(b"\x80", 4_000_000)
    requests = [
        pack_request("route_many", "requests", empty_maps),
        pack_request("route_many", "requests", b"\x91" + empty_maps),
        pack_request("route_many", "requests", pack_array(pack_array(b"\x80", 200), 20_000)),
        pack_request("load", "topology", pack_array(b"\x81\x00" * 500 + b"\x80", 4000)),
        pack_request("set_demands", "demands", pack_array(b"\x91" * 500 + b"\x90", 8000)),
        pack_request("status", "min_version", pack_array(b"\xd4\x01\x01", 1_300_000)),
    ]
    with Peer(daemon.address) as peer:
        for request in requests:
            peer.socket.sendall(request)
            _, call_id, error, _ = peer.receive()
            assert call_id == 7
            assert re.match(r"too_large: .* at most [\d,]+ items", error[1])
        assert peer.call("status")["version"] == 1
    assert get_peak_memory_mib(daemon) - initial_mib < 100


def test_http_refuses_every_shape(start_daemon, backbone):
    daemon = start_daemon("--topology", backbone, "--http", "127.0.0.1:0")
    initial_mib = get_peak_memory_mib(daemon)
    port = int(re.search(r"://127.0.0.1:(\d+)/", daemon.log)[1])

    def post_requests(value):
        connection = HTTPConnection("127.0.0.1", port, timeout=30)
        body = gzip.compress(b'{"requests":%s}' % value, compresslevel=1)
        connection.request("POST", "/api/v1/route_many", body, {"Content-Encoding": "gzip"})
        error = json.load(connection.getresponse())["error"]
        connection.close()
        return error

    assert "items" in post_requests(b"[%s0]" % (b"{}," * 3_000_000))["message"]
    nested_lists = b"[" * 90 + b"]" * 90 + b","
    assert post_requests(b"[%s0]" % (nested_lists * 40_000))["code"] == "too_large"
    assert post_requests(b'"%s"' % (b"aa\\n" * 2_000_000))["code"] == "bad_request"
    assert get_peak_memory_mib(daemon) - initial_mib < 100
