"""The sample store and its clock, against a plain model."""

from collections import defaultdict
from math import inf, nan
from random import Random

import pytest

import nmmcp
from nmmcp.network.document import from_document
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.state import State
from nmmcp.traffic import history
from nmmcp.traffic.clock import SampleClock
from nmmcp.traffic.listing import describe_measurements, describe_sample
from nmmcp.traffic.samples import build_sample, parse_sample_time
from nmmcp.traffic.store import SampleStore

WALL_TIME = 1_800_000_000
DAY = 86_400
YEAR = 365 * DAY
MAX_AGE = 1200


def build_state(link_ids):
    links = [{"id": name, "src": "a", "dst": "b", "capacity": 100} for name in link_ids]
    network = from_document({"nodes": [{"id": "a"}, {"id": "b"}], "links": links})
    return State(Snapshot(network, Settings()))


class Harness:
    def __init__(self, link_ids="xy"):
        self.state = build_state(link_ids)
        self.elapsed = 0
        self.store = SampleStore(SampleClock(MAX_AGE, lambda: WALL_TIME, lambda: self.elapsed))

    def report(self, time, demands=None, source="", **links):
        sample = build_sample(self.state, time, links, None, demands, source)
        result = describe_sample(self.store.add_sample(sample, self.state))
        return {entry["name"]: entry["reason"] for entry in result["rejected"]}

    @property
    def measurements(self):
        return self.store.get_measurements(self.state)

    @property
    def rates(self):
        return self.measurements.links.to_dict()

    @property
    def listed_rejections(self):
        result = describe_measurements(self.store, self.measurements, None)
        assert result["rejected_count"] == len(result["rejected"])
        return {entry["name"]: entry["reason"] for entry in result["rejected"]}


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (None, "missing"),
        (-1, "negative"),
        (nan, "not_finite"),
        (inf, "not_finite"),
        (501, "above_capacity"),
        (10**400, "invalid"),
        (True, "invalid"),
        ([1], "invalid"),
        ("fast", "invalid"),
    ],
    ids=lambda value: str(value)[:15],
)
def test_a_bad_value_is_listed_and_makes_only_its_link_unusable(value, reason):
    harness = Harness()
    harness.report(0, x=90, y=1)
    assert harness.report(10, x=value, y="0.15k", z=1) == {"x": reason, "z": "unknown"}
    assert harness.rates == {"y": 150}
    assert harness.listed_rejections == {"x": reason, "z": "unknown"}
    harness.report(20, x=5)
    assert (harness.rates, harness.listed_rejections) == ({"x": 5, "y": 150}, {})


def test_rates_go_stale_by_sample_time_and_by_silence():
    harness = Harness("xyz")
    harness.report(0, x=1, y=2)
    harness.report(MAX_AGE, x=3)
    assert harness.rates == {"x": 3, "y": 2}
    harness.elapsed += 1
    assert harness.listed_rejections == {"y": "stale", "z": "missing"}
    harness.elapsed += MAX_AGE
    harness.report(MAX_AGE, x=3)  # A source that repeats its last sample is not alive.
    assert harness.rates == {}


@pytest.mark.parametrize("start", [WALL_TIME - 20 * YEAR, WALL_TIME, WALL_TIME + 3 * YEAR])
@pytest.mark.parametrize("error", [2 * 3600, DAY, 70 * YEAR])
@pytest.mark.parametrize("is_repeated", [False, True])
def test_a_future_time_does_not_make_later_samples_stale(start, error, is_repeated):
    harness = Harness()
    harness.report(start, x=1)
    for step in range(1, 8):
        if is_repeated or step == 1:
            harness.report(start + 10 * step + error, x=99, y=99)
        assert harness.report(start + 10 * step, x=step) == {}
        assert harness.rates == {"x": step}
    assert 99 not in harness.store.get_link_history("x").rates


@pytest.mark.parametrize(("start", "lost_count"), [(WALL_TIME, 0), (WALL_TIME + 3 * YEAR, 2)])
def test_a_wrong_first_time_is_corrected(start, lost_count):
    harness = Harness()
    harness.report(start + 70 * YEAR, y=99)
    results = [harness.report(start + step, x=step) for step in range(4)]
    assert sum(map(bool, results)) == lost_count
    assert (harness.rates, harness.store.epoch) == ({"x": 3}, 1)


def test_a_trace_may_have_gaps_and_start_again_but_never_replaces_live_samples():
    harness = Harness()
    for time in (0, 300, DAY, 2 * DAY, 2 * DAY + 300):
        assert harness.report(time, x=1) == {}
    assert [harness.report(time, x=2) for time in (0, 300, 600)] == [{"x": "stale"}] * 2 + [{}]
    harness.report(WALL_TIME, x=3)
    assert all(harness.report(time, x=4) == {"x": "stale"} for time in range(601, 610))
    assert harness.rates == {"x": 3}


def test_each_source_replaces_its_own_matrix():
    harness = Harness()
    forward = {"src": "a", "dst": "b", "bandwidth": 7}
    backward = {"src": "b", "dst": "a", "bandwidth": "1k"}
    bad_entries = [3, forward | {"dst": "c"}, forward | {"bandwidth": 1001}]
    assert harness.report(10, [forward, forward, *bad_entries], "west") == {
        "[2]": "invalid",
        "[3] a to c": "unknown",
        "[4] a to b": "above_capacity",
    }
    harness.report(9, [backward], "east")
    assert harness.report(8, [forward], "west") == {"a to b": "stale"}
    assert harness.measurements.demands == {("a", "b"): 14, ("b", "a"): 1000}
    harness.report(20, [], "west")
    assert harness.measurements.demands == {("b", "a"): 1000}
    harness.elapsed += MAX_AGE
    assert harness.measurements.demands is None


@pytest.mark.parametrize("seed", range(5))
def test_partial_late_and_duplicate_samples_match_a_model_as_links_come_and_go(seed, monkeypatch):
    monkeypatch.setattr(history, "MAX_HISTORY_POINTS", 400)
    random = Random(seed)
    link_ids = ["l0"]
    harness = Harness(link_ids)
    model = defaultdict(dict)
    for step in range(200):
        if step % 10 == 0:
            link_ids = [*link_ids[step % 3 == 2 :], f"m{step}", f"n{step}"]
            random.shuffle(link_ids)
            harness.state = build_state(link_ids)
        time = step + random.randint(0, 4)
        rates = {name: random.randint(0, 200) for name in link_ids if random.random() < 0.7}
        late_ids = {name for name in rates if max(model[name], default=0) > time}
        assert harness.report(time, **rates) == dict.fromkeys(late_ids, "stale")
        for name in rates.keys() - late_ids:
            model[name][time] = rates[name]
        assert harness.rates == {
            name: model[name][max(model[name])] for name in link_ids if model[name]
        }
    for name in link_ids:
        kept = harness.store.get_link_history(name)
        assert min(history.MIN_HISTORY_LENGTH, len(model[name])) <= len(kept.times) <= 12
        assert [*zip(kept.times, kept.rates, strict=True)] == [*model[name].items()][
            -len(kept.times) :
        ]


@pytest.mark.parametrize(
    "value", ["noon", "2030-01-01T00:00:00", -1, nan, 1.8e12, 10**400, True, [], "²"], ids=repr
)
def test_an_invalid_time_is_an_error(value):
    with pytest.raises(nmmcp.NmmcpError, match=r"^time"):
        parse_sample_time(value)
