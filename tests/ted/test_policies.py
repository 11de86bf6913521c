"""Cases outside the brute-force test: timers, refusals, LANs, causes and failed set-ups."""

import cases
import pytest
from ted_driver import Ted

import nmmcp
from nmmcp.engine.budget import Budget
from nmmcp.policies.reoptimizer import Pacing, Reoptimizer
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.calls import Handlers
from nmmcp.ted.delegation import move_off_refused_paths
from nmmcp.ted.state import State

SHORT, LONG = ("0", "1"), ("2", "3")


def build_square(**fields):
    costs = {"AB": 10, "BD": 10, "AC": 15, "CD": 15}
    return cases.build_document([(*ends, {"igp": cost}, fields) for ends, cost in costs.items()])


class ManualClockTed:
    """A database whose clock advances only in `wait`."""

    def __init__(self, pacing, document=None):
        self.ted = Ted(State(Snapshot(nmmcp.from_document(document or build_square()), Settings())))
        self.now = 0
        self.reoptimizer = Reoptimizer(self.ted, pacing, lambda: self.now)
        self.calls = Handlers(self.ted, lambda: pacing)

    def reserve(self, name, **options):
        request = {"name": name, "src": "A", "dst": "D", "minimize": "igp", "reoptimize": True}
        self.ted.reserve(request | options, Budget())

    def set(self, link="1", **fields):
        self.ted.update([{"op": "set_link", "id": link, **fields}])
        self.reoptimizer.run_until_stable(Budget())

    def wait(self, seconds):
        self.now += seconds
        self.reoptimizer.run_until_stable(Budget())
        return self.get_links()

    def get_links(self, name="r"):
        return self.ted.state.policies[name].links


def test_traffic_returns_after_the_hold_down_and_only_if_it_asked_to():
    driver = ManualClockTed(Pacing(after=30))
    driver.reserve("r")
    driver.reserve("stays", reoptimize=False)
    driver.set(up=False)
    preview = driver.calls.update([{"op": "set_link", "id": "1", "up": True}], None, dry_run=True)
    assert (preview["moved"], preview["down"], preview["later"]) == ([], [], ["r"])
    driver.set(up=True)
    assert driver.reoptimizer.run_due_moves(Budget()) == 30
    assert (driver.wait(29), driver.wait(1), driver.get_links("stays")) == (LONG, SHORT, LONG)
    assert [(event["event"], event["cause"]) for event in driver.calls.history("r")] == [
        ("created", "reserve was called for r"),
        ("moved", "link 1 went down"),
        ("reoptimized", "a better path appeared after link 1 came up"),
    ]
    assert driver.calls.reoptimize(None, None)["moved"] == []
    assert driver.calls.reoptimize("stays", None)["moved"] == ["stays"]


def test_a_flap_starts_the_hold_down_again_even_between_two_reviews():
    driver = ManualClockTed(Pacing(after=30))
    driver.set(up=False)
    driver.reserve("r")
    driver.set(up=True)
    driver.wait(20)
    driver.ted.update([{"op": "set_link", "id": "1", "up": False}])
    driver.set(up=True)
    assert (driver.wait(29), driver.wait(1)) == (LONG, SHORT)


def test_each_return_that_does_not_last_doubles_the_hold_down():
    driver = ManualClockTed(Pacing(after=30))
    driver.reserve("r")
    for hold in (30, 60, 120, 240, 480, 960, 960, 960, 960, 960, 960, 960):
        driver.set(up=False)
        driver.set(up=True)
        assert (driver.wait(hold - 1), driver.wait(1)) == (LONG, SHORT)
    assert len(driver.calls.history("r")) == 20


def test_a_gain_within_the_margin_moves_nothing_until_it_is_asked_for():
    driver = ManualClockTed(Pacing(after=0, margin=0.1))
    driver.reserve("r")
    driver.set("2", metrics={"igp": 4})
    assert driver.wait(1000) == SHORT
    assert driver.calls.reoptimize(None, dry_run=True)["events"][0]["path"]["links"] == [*LONG]
    assert driver.get_links() == SHORT
    assert (driver.calls.reoptimize(None, None)["moved"], driver.get_links()) == (["r"], LONG)


def test_moves_keep_to_the_rate():
    driver = ManualClockTed(Pacing(after=0, rate=2))
    driver.set(up=False)
    for name in "rstuv":
        driver.reserve(name)
    driver.set(up=True)
    counts = []
    for _ in range(3):
        counts.append([driver.get_links(name) for name in "rstuv"].count(SHORT))
        driver.wait(1)
    assert counts == [2, 4, 5]


def test_freed_bandwidth_is_reused_only_in_a_later_version():
    driver = ManualClockTed(
        Pacing(), cases.build_document([("A", "D", {"igp": n}, {"capacity": 1}) for n in (1, 2, 3)])
    )
    for name in ("gone", "r", "s"):
        driver.reserve(name, bandwidth=1)
    driver.ted.release("gone")
    assert driver.calls.reoptimize(None, None)["moved"] == ["r", "s"]
    first, second = (driver.calls.history(name)[-1] for name in "rs")
    assert (first["path"]["links"], second["path"]["links"]) == (["0"], ["1"])
    assert first["version"] < second["version"]


def test_a_raised_igp_metric_adds_no_sid_to_stay_on_the_link():
    driver = ManualClockTed(Pacing(after=3600))
    driver.reserve("r", color=1)
    driver.set(metrics={"igp": 1000})
    (entry,) = driver.calls.reservations()
    assert (driver.get_links(), len(entry["path"]["segments"])) == (LONG, 1)
    assert driver.calls.history("r")[-1]["cause"] == "link 1 changed its igp"


def test_a_path_that_a_router_cannot_set_up_is_left_until_an_operator_asks():
    driver = ManualClockTed(Pacing(after=0))
    driver.reserve("r")
    assert (move_off_refused_paths(driver.ted, {"r": SHORT}), driver.wait(1)) == (["r"], LONG)
    assert (move_off_refused_paths(driver.ted, {"r": LONG}), driver.wait(1)) == ([], LONG)
    assert (driver.calls.reoptimize("r", None)["moved"], driver.get_links()) == (["r"], SHORT)


def test_of_many_changes_the_history_names_the_one_that_restored_the_path():
    router = nmmcp.Router(build_square())
    router.reserve("r", "A", "D")
    router.update([{"op": "set_link", "id": link, "up": False} for link in "0123"])
    renamed = [{"op": "set_node", "id": node, "name": node * 2} for node in "ABCD"]
    router.update([*renamed, *({"op": "set_link", "id": link, "up": True} for link in "023")])
    assert router.history("r")[-1]["cause"].startswith("link 2 came up, link 3 came up, node A")


def test_a_member_moves_to_admit_one_from_another_head_end(router_for):
    document = build_square()
    document["nodes"].append({"id": "E"})
    document["links"].append({"id": "4", "src": "E", "dst": "B", "metrics": {"igp": 10}})
    router = router_for(document)
    assert router.reserve("a", "A", "D", group="g", minimize="igp")["path"]["links"] == [*SHORT]
    assert router.reserve("e", "E", "D", group="g")["moved"] == ["a"]
    assert router.history("a")[-1]["cause"] == "it made way for e, of the group g"
    refusal = router.reserve("b", "B", "D", group="g")
    assert (refusal["status"], refusal["conflict"]) == ("infeasible", ["group"])


def test_the_standby_takes_over_and_comes_back(router_for):
    router = router_for(build_square(capacity=1))
    router.reserve("r", "A", "D", bandwidth=1, standby="node")
    assert router.route("A", "D", bandwidth=1)["status"] == "infeasible"
    for is_up, standby in ((False, None), (True, [*SHORT])):
        router.update([{"op": "set_node", "id": "B", "up": is_up}])
        (entry,) = router.reservations()
        assert entry["path"]["links"] == [*LONG]
        assert (entry["standby"] and entry["standby"]["links"]) == standby
    causes = [event["cause"] for event in router.history("r")[1:]]
    assert causes == ["node B went down", "node B came up"]


def build_parallel_links(*capacities):
    links = [("A", "D", {"igp": n}, {"capacity": most}) for n, most in enumerate(capacities, 1)]
    return nmmcp.Router(cases.build_document(links))


def test_a_member_comes_up_once_another_can_move():
    router = build_parallel_links(3, 3, 1)
    router.reserve("blocker", "A", "D", bandwidth=1, exclude_links=["0", "2"])
    router.reserve("wide", "A", "D", bandwidth=3, group="g")
    router.reserve("narrow", "A", "D", bandwidth=1, group="g", exclude_links=["1"])
    router.update([{"op": "set_link", "id": "2", "up": False}])
    assert router.history("narrow")[-1]["event"] == "down"
    router.release("blocker")
    assert [entry["path"]["links"] for entry in router.reservations()] == [["1"], ["0"]]


def test_a_release_may_leave_just_enough_to_pre_empt():
    router = build_parallel_links(10, 5)
    for name, rate, priority in (("a", 4, 0), ("b", 4, 0), ("low", 2, 7), ("r", 5, 0)):
        options = {"bandwidth": rate, "priority": priority, "preempt": True}
        router.reserve(name, "A", "D", minimize="igp", **options)
    router.update([{"op": "set_link", "id": "1", "up": False}])
    assert [entry["state"] for entry in router.reservations()] == ["up", "up", "up", "down"]
    router.release("a")
    assert [entry["state"] for entry in router.reservations()] == ["up", "down", "up"]


def test_a_longer_path_is_taken_if_it_displaces_fewer():
    router = build_parallel_links(2, 2)
    for name, rate in (("a", 1), ("b", 1), ("c", 2)):
        router.reserve(name, "A", "D", bandwidth=rate, priority=7, minimize="igp")
    answer = router.reserve("r", "A", "D", bandwidth=2, preempt=True, minimize="igp")
    assert (answer["preempted"], answer["path"]["links"]) == (["c"], ["1"])


def test_pre_emption_frees_an_interface_that_a_lan_shares(router_for):
    lan = [(*ends, {"igp": 1}, {"capacity": 10, "lan": "l"}) for ends in ("AB", "AC")]
    router = router_for(cases.build_document(lan))
    for name, rate in (("small", 2), ("large", 6)):
        router.reserve(name, "A", "C", bandwidth=rate, priority=7)
    assert router.reserve("r", "A", "B", bandwidth=4, preempt=True)["preempted"] == ["small"]
    assert router.history("small")[-1]["cause"] == "pre-empted by r"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"by": "node"}, "by goes with group"),
        ({"group": "g", "by": "node"}, "is disjoint by link"),
        ({"group": "g", "by": ["duct"]}, "srlg"),
        ({"group": "g", "standby": "link"}, "not both"),
        ({"group": "g", "algorithm": "nm_mcp"}, "group needs exact"),
        ({"hold_priority": 1}, "no worse than priority"),
        ({"color": 0}, "from 1 up"),
        ({"color": 2, "binding_sid": 100}, "'first' has 100"),
        ({"dst": None, "dsts": ["D"], "reoptimize": True}, "not for a tree"),
        ({"name": "first", "color": 1, "binding_sid": 100}, "another request"),
    ],
)
def test_contradictory_attributes_are_refused(options, words):
    router = nmmcp.Router(build_square())
    router.reserve("first", "A", "D", group="g", color=1, binding_sid=100)
    with pytest.raises(nmmcp.NmmcpError, match=words):
        router.call("reserve", **{"name": "r", "src": "A", "dst": "D"} | options)
    assert len(router.reservations()) == 1
