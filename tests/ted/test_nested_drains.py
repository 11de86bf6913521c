"""A link stays drained while any drain covers it."""

import json
import random

import pytest

import nmmcp

LINK_SRLGS = {"ab": [1], "bc": [1, 2], "cd": [2], "da": []}


def build_document(link_srlgs=LINK_SRLGS):
    links = [
        {"id": name, "src": name[0], "dst": name[1], "srlgs": srlgs, "duplex": True}
        for name, srlgs in link_srlgs.items()
    ]
    return {"nodes": [{"id": name} for name in "abcd"], "links": links}


@pytest.fixture
def router():
    return nmmcp.Router(build_document())


def set_drained(router, kind, entry_id, is_drained):
    return router.update([{"op": f"set_{kind}", "id": entry_id, "drained": is_drained}])


def get_drained_links(router):
    links = router.network.links
    drained = {name for name, link in links.items() if link.drained}
    assert all(links[name].twin in drained for name in drained)
    return {name for name in drained if not name.endswith(":rev")}


def test_an_undrain_names_the_drains_that_remain(router):
    for kind, entry_id in (("link", "bc"), ("srlg", 1), ("srlg", 2)):
        set_drained(router, kind, entry_id, True)
    assert set_drained(router, "srlg", 1, False)["warnings"] == [
        "the link 'bc' stays drained by its own drain and the drain of SRLG 2"
    ]
    assert set_drained(router, "link", "bc:rev", False)["warnings"] == [
        "the link 'bc:rev' stays drained by the drain of SRLG 2"
    ]
    assert get_drained_links(router) == {"bc", "cd"}
    assert "warnings" not in set_drained(router, "srlg", 2, False)
    assert not get_drained_links(router) and router.overrides() == []


def test_an_srlg_drain_covers_links_that_join_and_links_that_return_without_srlgs(router):
    set_drained(router, "srlg", 1, True)
    router.update([{"op": "set_link", "id": "da", "srlgs": [1]}, {"op": "remove_link", "id": "ab"}])
    router.update([{"op": "add_link", "id": "ab", "src": "a", "dst": "b", "duplex": True}])
    router.update([{"op": "set_link", "id": "cd", "srlgs": [1], "pin": True}])
    assert get_drained_links(router) == {"ab", "bc", "cd", "da"}
    set_drained(router, "srlg", 1, False)
    assert not get_drained_links(router)


def test_an_srlg_with_no_links_left_can_be_undrained(router):
    set_drained(router, "srlg", 1, True)
    router.load(build_document({"da": []}))
    set_drained(router, "srlg", 1, False)
    assert router.overrides() == []
    with pytest.raises(nmmcp.NmmcpError, match="no SRLG 1"):
        set_drained(router, "srlg", 1, False)


def test_drains_in_the_first_override_format_stay_in_force(router):
    overrides = [
        {"kind": "link", "id": link_id, "fields": {"drained": True}} for link_id in ("ab", "ab:rev")
    ]
    router.restore(router.backup() | {"overrides": overrides})
    assert "its own drain" in set_drained(router, "srlg", 1, False)["warnings"][0]
    assert get_drained_links(router) == {"ab"}
    set_drained(router, "link", "ab", False)
    assert not get_drained_links(router)


def test_random_drains_match_a_set_model_also_through_a_backup(router):
    generator = random.Random(1)
    subjects = [("link", name) for name in LINK_SRLGS] + [("srlg", 1), ("srlg", 2)]
    drains = set()
    for _ in range(60):
        changes = []
        for kind, entry_id in generator.choices(subjects, k=3):
            is_drained = generator.random() < 0.4
            (drains.add if is_drained else drains.discard)((kind, entry_id))
            changes.append({"op": f"set_{kind}", "id": entry_id, "drained": is_drained})
        router.update(changes)
        expected = {
            name
            for name, srlgs in LINK_SRLGS.items()
            if drains & {("link", name), *(("srlg", srlg) for srlg in srlgs)}
        }
        assert get_drained_links(router) == expected
        restored = nmmcp.Router(build_document())
        restored.restore(json.loads(json.dumps(router.backup())))
        assert get_drained_links(restored) == expected
        router = restored if generator.random() < 0.3 else router
