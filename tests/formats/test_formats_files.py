"""Tests what applies to every format: detection, encodings, corruption and limits."""

import gzip
import json
import os
import random
from pathlib import Path

import networkx as nx
import pytest

from nmmcp.errors import NmmcpError
from nmmcp.formats import load, source
from nmmcp.network.document import to_document

TEST_DIRECTORY = Path(__file__).parent
SAMPLES = sorted((TEST_DIRECTORY / "samples").iterdir())
every_sample = pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)

ENCODERS = {
    "no extension": str.encode,
    "gzip": lambda text: gzip.compress(text.encode()),
    "utf-8 with BOM": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "decomposed accent": lambda text: text.replace("ü", "u\u0308", 1).encode(),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "net"


def get_load_error(path):
    with pytest.raises(NmmcpError) as caught:
        load(path)
    name, _, cause = str(caught.value).partition(": ")
    assert name == str(path)
    assert "\n" not in cause
    return cause


@every_sample
@pytest.mark.parametrize("encoding", ENCODERS)
def test_encoding_and_line_endings_do_not_change_the_network(sample, encoding, path):
    path.write_bytes(ENCODERS[encoding](sample.read_text("utf-8")))
    assert load(path) == load(sample)


@pytest.mark.parametrize("suffix", ["csv", "gml", "graphml"])
def test_formats_agree_with_native_json(suffix):
    assert load(TEST_DIRECTORY / f"samples/triangle.{suffix}") == load(
        TEST_DIRECTORY / "samples/triangle.json"
    )


@every_sample
def test_conversion_to_native_json_is_lossless(sample, path):
    path.write_text(json.dumps(to_document(load(sample))))
    assert load(path) == load(sample)
    assert load(path).notes == ()


def test_a_pipe_is_read():
    reader, writer = os.pipe()
    os.write(writer, gzip.compress(b"src,dst\nA,B\n"))
    os.close(writer)
    try:
        assert list(load(f"/dev/fd/{reader}").links) == ["A->B"]
    finally:
        os.close(reader)


@every_sample
@pytest.mark.parametrize("encoding", ["utf-16-be", "utf-32", "windows-1252"])
def test_other_encodings_are_read_only_if_named(sample, encoding, path):
    text = sample.read_text("utf-8")
    path.write_bytes(text.encode(encoding))
    assert load(path, encoding=encoding) == load(sample)
    if text.encode(encoding) != text.encode():
        assert "--encoding NAME" in get_load_error(path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "the file is empty"),
        (b"\xef\xbb\xbf \n", "the file is empty"),
        (bytes(range(128)), "binary data"),
        (b"PK\x03\x04rest", "the workbook is damaged"),
        (gzip.compress(b"src,dst\nA,B\n")[:-6], "truncated"),
        (b"\x1f\x8bnot really gzip", "damaged"),
        (b"src,dst\nK\xc3\xb6ln,A\nK\xf6ln,B\n", "line 3: the text is not valid UTF-8"),
        (b"// exported\n{}", "line 1: JSON allows no comments"),
        (b'{"multigraph": false, "nodes": [], "edges": []}', "the graph has no nodes"),
        (b"hello\n", "cannot tell the format"),
        (b'{"nodes": [],\n"links": [', "line 2: the JSON ends early"),
        (b'{"nodes": [{"id": "A",\n"id": "B"}]}', "line 2: the key 'id' is repeated"),
        (b'{"nodes": [\n{"id": "A"},\n]}', "no comma before ']'"),
        (b'{"nodes": [{"id": "A", "lat": NaN}]}', "nodes[0] ('A'): lat must be degrees"),
        (b'{"nodes": ' + b"9" * 5000 + b"}", "line 1: a number has too many digits"),
        (b'{"format": "nmmcp-demands/1", "demands": []}', "demands, not a topology"),
        (b"DEMANDS 1\nlabel src dest bw\nd 0 1 5\n", "demands, not a topology"),
        (b"[" * 100_000, "line 1: nested deeper"),
        (b"<a>" * 100_000, "line 1: nested deeper"),
        (b"graph [ " * 100_000, "line 1: nested deeper"),
        (b"<html></html>", "the root element is 'html'"),
        (b'<!DOCTYPE a [<!ENTITY b "c">]><graphml>&b;</graphml>', "entities are not expanded"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_invalid_content_error_states_the_cause(content, cause, path):
    path.write_bytes(content)
    assert cause in get_load_error(path)


@pytest.mark.parametrize(
    ("sample", "old", "new", "cause"),
    [
        ("triangle.json", "2100.5", "NaN", "links[0] ('zk'): delay nan is not a number"),
        ("triangle.json", "2100.5", "1e999", "links[0] ('zk'): delay inf is infinite"),
        ("triangle.csv", "2100.5", "-1", "line 2: delay '-1' is negative"),
        ("triangle.csv", "kn,", "zk,", "line 3: the link id 'zk' is repeated"),
        ("triangle.gml", "2100.5", "+INF", "line 6: delay inf is infinite"),
        ("triangle.gml", "2100.5", "2100,5", "line 6: 'delay' is '2100,5'"),
        ("triangle.gml", "target 2", "target 9", "line 7: target: there is no node '9'"),
        ("triangle.gml", "id 2", "id 1", "line 5: the node id '1' is repeated"),
        ("triangle.graphml", "2100.5", "-1", "line 12: delay -1.0 is negative"),
        ("triangle.graphml", "2100.5", "soon", "line 13: 'delay' must be a number"),
        ("triangle.graphml", 'target="2"', 'target="9"', "line 15: target: there is no node"),
        ("sndlib.txt", "622.00", "-622", "line 9: capacity '-622 Mbit/s' is negative"),
        ("sndlib.txt", "Köln Paris", "Köln Pariss", "line 10: dst: there is no node 'Pariss'"),
        ("sndlib.txt", "Paris ( 2", "Köln ( 2", "line 6: the node id 'Köln' is repeated"),
        ("sndlib.xml", 'id="kp"', 'id="zk"', "line 14: the link id 'zk' is repeated"),
        ("repetita.graph", "back 1", "back -1", "line 9: src '-1' is not a node's position"),
        ("repetita.graph", "EDGES 2", "EDGES 3", "line 6: EDGES announces 3 rows, but 2 follow"),
    ],
)
def test_invalid_value_error_names_its_location(sample, old, new, cause, path):
    path.write_text(
        (TEST_DIRECTORY / "samples" / sample).read_text("utf-8").replace(old, new), "utf-8"
    )
    assert get_load_error(path).startswith(cause)


@pytest.mark.parametrize("sample", [sample for sample in SAMPLES if sample.suffix != ".csv"])
def test_truncated_file_is_rejected_or_has_every_link(sample, path):
    content = sample.read_bytes()
    complete_network = load(sample)
    for length in range(0, len(content), 3):
        path.write_bytes(content[:length])
        try:
            network = load(path)
        except NmmcpError:
            continue
        assert network.links.keys() == complete_network.links.keys()


@every_sample
def test_random_corruption_yields_network_or_single_line_error(sample, path):
    rng = random.Random(1)
    for _ in range(300):
        content = bytearray(sample.read_bytes())
        start = rng.randrange(len(content))
        content[start : start + rng.randrange(6)] = rng.choices(b'"[](),.-\n <>&0e\xff', k=2)
        path.write_bytes(content)
        try:
            assert load(path).nodes
        except NmmcpError as error:
            assert "\n" not in str(error)


def test_rejects_missing_file_and_directory(tmp_path):
    assert get_load_error(tmp_path / "absent") == "there is no such file"
    assert "directory" in get_load_error(tmp_path)


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_size_is_limited_before_and_after_gunzip(compress, path, monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 2**20)
    path.write_bytes(compress(b" " * 2**21))
    assert "above the limit of 1 MiB" in get_load_error(path)
    path.write_bytes(compress(b"{" + b" " * 2**22))
    assert "above the limit of 4 MiB" in get_load_error(path)


def test_brackets_in_json_strings_are_not_nesting(path):
    name = '\\"' + "[" * 200
    path.write_text(
        json.dumps({"format": "nmmcp-topology/1", "nodes": [{"id": name}], "links": []})
    )
    assert list(load(path).nodes) == [name]


def test_the_sample_backbone_trades_cost_against_delay():
    network = load(TEST_DIRECTORY.parents[1] / "examples/backbone.json")
    graph = nx.DiGraph((link.src, link.dst, link.metrics) for link in network.links.values())
    fast, cheap = (
        nx.shortest_path(graph, "Lisbon", "Helsinki", metric) for metric in ("delay", "cost")
    )
    assert network.notes == ()
    assert nx.path_weight(graph, fast, "cost") > 2 * nx.path_weight(graph, cheap, "cost")
    assert nx.path_weight(graph, cheap, "delay") > 1.2 * nx.path_weight(graph, fast, "delay")
