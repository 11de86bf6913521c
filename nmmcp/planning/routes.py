"""Extracts the routes or policies from a plan, in memory or as saved by `nmmcp plan --json`."""

import os
from collections.abc import Iterable, Mapping
from typing import cast

from nmmcp.api.plans import Plan, PlannedPolicy, PolicySegment, Route, Solution
from nmmcp.errors import NmmcpError
from nmmcp.formats.source import prefix_errors_with_path, read_text
from nmmcp.formats.syntax.json_text import parse_json
from nmmcp.network import fields
from nmmcp.network.builder import MAX_LINKS
from nmmcp.network.units import parse_quantity

_MAX_ENTRIES = 100_000_000  # The file size limit is reached first.


type Routes = Plan | Solution | Iterable[Route] | Iterable[PlannedPolicy]


def load_routes(
    path: str | os.PathLike[str] | Routes,
    solution: int | None = None,
    *,
    encoding: str | None = None,
) -> Routes:
    """Return the routes of one solution, by default the chosen one, from a plan or its file.

    A plan of the method sr has no routes, so the solution is returned, with its policies.
    """
    if not isinstance(path, str | bytes | os.PathLike):
        return _validate_routes(path, solution)
    with prefix_errors_with_path(path):
        text = read_text(path, encoding)
        return _validate_routes(fields.read_mapping("a plan", parse_json(text)), solution)


def _validate_routes(value: object, solution: int | None) -> Routes:
    routes, _ = read_steering(value, solution)
    return cast(Solution, select_solution(value, solution)) if routes is None else routes


def read_steering(
    value: object, solution: int | None = None
) -> tuple[list[Route] | None, list[PlannedPolicy]]:
    """Return the routes and policies of a plan, a solution, or a list of routes or policies.

    The routes are None if the IGP carries every demand that has no policy.
    """
    if value is None:
        return None, []
    value = select_solution(value, solution)
    if isinstance(value, Mapping):
        if "trees" in value:
            raise NmmcpError("this is a multicast plan; give a plan of unicast routes")
        if "policies" in value:
            routes = read_steering(value["routes"])[0] if value.get("routes") else None
            return routes, _read_policies(value["policies"])
        value = value.get("routes")
    elif isinstance(value, Iterable) and not isinstance(value, str | bytes):
        value = list(value)
        if value and isinstance(value[0], Mapping) and "segments" in value[0]:
            return None, _read_policies(value)
    return [
        _read_route(index, entry)
        for index, entry in enumerate(fields.read_collection("routes", value, _MAX_ENTRIES))
    ], []


def select_solution(value: object, solution: int | None) -> object:
    is_plan = isinstance(value, Mapping) and value.keys().isdisjoint(("routes", "policies"))
    if solution is None and not is_plan:
        return value
    plan = fields.read_mapping("a plan", value)
    solutions = list(fields.read_collection("solutions", plan.get("solutions"), _MAX_ENTRIES))
    index = fields.read_integer("solution", plan.get("chosen", 0) if solution is None else solution)
    if index >= len(solutions):
        raise NmmcpError(f"there is no solution {index}; the plan has {len(solutions)}, from 0")
    return fields.read_mapping("a solution", solutions[index])


def _read_policies(entries: object) -> list[PlannedPolicy]:
    policies: list[PlannedPolicy] = []
    for index, entry in enumerate(fields.read_collection("policies", entries, _MAX_ENTRIES)):
        try:
            value = fields.read_mapping("a policy", entry)
            segments = fields.read_collection("segments", value.get("segments"), MAX_LINKS)
            demand = fields.read_name("demand", value.get("demand"))
            policies.append({"demand": demand, "segments": [*map(_read_segment, segments)]})
        except NmmcpError as error:
            raise error.at(f"policies[{index}]") from None
    return policies


def _read_segment(entry: object) -> PolicySegment:
    value = fields.read_mapping("a segment", entry)
    if "link" in value:
        return {"link": fields.read_name("link", value["link"])}
    return {"node": fields.read_name("node", value.get("node"))}


def _read_route(index: int, entry: object) -> Route:
    try:
        value = fields.read_mapping("a route", entry)
        links = fields.read_collection("links", value.get("links"), MAX_LINKS)
        route: Route = {
            "demand": fields.read_name("demand", value.get("demand")),
            "links": [fields.read_name("a link", link) for link in links],
            "bandwidth": parse_quantity("bandwidth", value.get("bandwidth")),
        }
        if value.get("service") is not None:
            route["service"] = fields.read_name("service", value["service"])
    except NmmcpError as error:
        raise error.at(f"routes[{index}]") from None
    return route
