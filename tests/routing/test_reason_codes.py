"""Each answer without a path has a reason code, and its sentence comes from Python's templates."""

import cases
import pytest

import nmmcp
from nmmcp.engine._compiled import MessageCatalog
from nmmcp.routing import directory
from nmmcp.routing.messages import Message, SidRefusal

TEMPLATES = {member.name: member.value for member in (*Message, *SidRefusal)}
# Two parallel links from A to B, one link on to C, and a separate component.
LINKS = [
    ("A", "B", {"a": 1, "b": 9}),
    ("A", "B", {"a": 9, "b": 1}),
    ("B", "C", {"a": 0, "b": 0}),
    ("X", "Y", {"a": 1, "b": 1, "rare": 1}),
]


@pytest.mark.parametrize("detail", [False, True], ids=["fast_path", "general_path"])
@pytest.mark.parametrize(
    ("method", "dst", "options", "expected_code"),
    [
        ("route", "C", {"bounds": {"a": 0.5}}, "bound_exceeded"),
        ("route", "C", {"bounds": {"a": 5, "b": 5}}, "bounds_conflict"),
        ("route", "C", {"at_least": {"a": 10}}, "floor_not_reached"),
        ("route", "C", {"exclude_nodes": ["B"]}, "blocked"),
        ("route", "C", {"minimize": "rare"}, "metric_missing"),
        ("route", "X", {}, "unreachable"),
        ("disjoint", "C", {}, "not_disjoint"),
        ("disjoint", "B", {"max_difference": {"a": 1}}, "max_difference_exceeded"),
    ],
)
def test_infeasible_answer_has_reason_code(method, dst, options, expected_code, detail):
    router = nmmcp.Router(cases.build_document(LINKS))
    answer = getattr(router, method)("A", dst, detail=detail, **options)
    assert (answer["status"], answer["reason_code"]) == ("infeasible", expected_code)
    assert answer["reason"]


def test_found_answer_has_no_reason_code():
    assert "reason_code" not in nmmcp.Router(cases.build_document(LINKS)).route("A", "C")


@pytest.mark.parametrize("detail", [False, True], ids=["fast_path", "general_path"])
def test_kernel_fills_in_templates_from_python(monkeypatch, detail):
    catalog = MessageCatalog(TEMPLATES | {"BOUND_EXCEEDED": "[{minimums}] [{bounds}]"})
    monkeypatch.setattr(directory, "MESSAGE_CATALOG", catalog)
    answer = nmmcp.Router(cases.build_document(LINKS)).route(
        "A", "C", bounds={"a": 0.5}, detail=detail
    )
    assert answer["reason"] == "[a 1] [a <= 0.5]"


@pytest.mark.parametrize("template", ["{seconds}", "{budget_ms", "{budget_ms:g}"])
def test_catalog_rejects_unknown_placeholder(template):
    with pytest.raises(ValueError, match="unknown placeholder"):
        MessageCatalog(TEMPLATES | {"TIMEOUT": template})


def test_catalog_rejects_missing_template():
    with pytest.raises(ValueError, match="missing message template: CANCELLED"):
        MessageCatalog({name: text for name, text in TEMPLATES.items() if name != "CANCELLED"})
