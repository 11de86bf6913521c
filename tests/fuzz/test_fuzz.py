"""A short seeded run of every target, and regression tests for bugs that longer runs found."""

import json
import random
from copy import deepcopy

import pytest

from fuzz import seeds, targets
from fuzz.mutations import mutate_bytes
from nmmcp import NmmcpError, from_document, load
from nmmcp.formats.syntax.table import MAX_COLUMNS, parse_table
from nmmcpd.config.flags import read_flags

RUNS = 300


@pytest.mark.parametrize("name", targets.TARGETS)
def test_mutated_inputs_are_read_or_refused(name):
    target = targets.TARGETS[name]
    rng = random.Random(name)
    accepted = 0
    assert all(map(target.run, target.seeds))
    for _ in range(RUNS):
        data = rng.choice(target.seeds)
        for _ in range(rng.choice([1, 1, 2, 3])):
            data = rng.choice([target.mutate] * 4 + [mutate_bytes])(data, rng)
        accepted += target.run(data)
    assert 0 < accepted < RUNS


def test_a_name_cannot_put_control_characters_in_a_message():
    document = deepcopy(seeds.NETWORK)
    document["links"][0]["metrics"]["a\n\x1b"] = "x"
    with pytest.raises(NmmcpError, match=r"cannot read a\\n\\x1b 'x'"):
        from_document(document)


@pytest.mark.parametrize(
    ("data", "expected_error"),
    [
        (("\na" + "\u0301\u0316" * 5000).encode(), "line 2: more than 100 accents"),
        (b"<a>\xe9\\ud800</a>", "not valid unicode_escape"),
    ],
    ids=["accents", "escapes"],
)
def test_pathological_text_is_refused(tmp_path, data, expected_error):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(NmmcpError, match=expected_error):
        load(tmp_path / "file", encoding="unicode_escape" if b"\\" in data else None)


def test_long_box_drawing_line_is_not_counted_as_accents():
    assert targets.fuzz_topology(("# " + "─" * 200 + "\nsrc,dst,cost\nA,B,1\n").encode())


def test_header_detection_reads_a_bounded_number_of_cells():
    widths = []
    parse_table("," * 50_000, lambda cells: widths.append(len(cells)))
    assert max(widths) == MAX_COLUMNS + 1


@pytest.mark.parametrize(
    ("text", "expected_error"),
    [
        ("max_connections = " + "9" * 5000, "too many digits"),
        ("max_connections = 0x" + "f" * 5000, "max_connections: a huge number"),
        ("a . 'b'.\"c\"." * 2000 + "d = 1", "line 1: nested deeper"),
        (f"kernel = '{'a' * 5000}'", "kernel: a value is longer"),
        ("kernel = '--'", "kernel: '--' cannot be"),
        ('state = "a\\u0000"', "state: .* cannot be"),
        ("#" * (2 << 20), "above the limit"),
    ],
    ids=lambda text: text[:20],
)
def test_pathological_config_is_refused(tmp_path, text, expected_error):
    (tmp_path / "config").write_text(text)
    with pytest.raises(NmmcpError, match=expected_error):
        read_flags(["--config", str(tmp_path / "config")])


def test_a_config_may_list_thousands_of_peers(tmp_path):
    peers = [f"10.0.{n >> 8}.{n & 255}" for n in range(4096)]
    (tmp_path / "config").write_text(f"pcep_peer = {peers}")
    assert read_flags(["--config", str(tmp_path / "config")]).pcep_peer == peers


def build_backup(part, **fields):
    backup = deepcopy(seeds.BACKUP)
    backup[part][1] |= fields
    return json.dumps(backup).encode()


@pytest.mark.parametrize(
    "fields",
    [
        {"name": "\udc80"},
        {"\udc80": 1},
        {"request": {"src": "A"}},
        {"request": seeds.ENDS | {"via": ["\udc80"]}},
        {"request": seeds.ENDS | {"\udc80": 1}},
        {"request": seeds.ENDS | {"bounds": {"delay": 10**30}}},
        {"request": seeds.ENDS | {"via": [[[[[]]]]]}},
    ],
)
def test_unserializable_policy_is_not_restored(fields):
    assert not targets.fuzz_backup(build_backup("reservations", **fields))


def test_restored_demand_with_an_invalid_metric_name_is_refused():
    assert not targets.fuzz_backup(build_backup("demands", bounds={"\udc80": 1}))


def test_restored_policy_with_any_name_does_not_crash_the_pce():
    assert targets.fuzz_backup(build_backup("reservations", origin="pcep"))


def test_restored_record_that_is_not_valid_unicode_is_refused():
    backup = seeds.BACKUP | {"records": {"table": {"key": {"field": "\udc80"}}}}
    assert not targets.fuzz_backup(json.dumps(backup).encode())
