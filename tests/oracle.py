"""Brute force on native documents. It shares no code with the router."""

import math


def list_usable_links(document, request):
    down = {node["id"] for node in document["nodes"] if node.get("up") is False}
    no_transit = {
        node["id"] for node in document["nodes"] if node.get("drained") or node.get("overload")
    }
    required_metrics = {
        *request.get("bounds", {}),
        *request.get("metrics", ()),
        request.get("minimize"),
    }
    required_metrics.update(request.get("at_least", ()))
    required_metrics -= {"hops", None}
    return [
        link
        for link in document["links"]
        if link.get("up", True)
        and not link.get("drained")
        and not {link["src"], link["dst"]} & down
        and (link["src"] not in no_transit or link["src"] == request.get("src", link["src"]))
        and has_capacity(document, [(link, request.get("bandwidth", 0))])
        and required_metrics <= link.get("metrics", {}).keys()
        and is_link_allowed(link, request)
    ]


def has_capacity(document, loads):
    """Return whether every link and LAN interface has capacity for `loads`.

    `loads` has (link, bandwidth) pairs, which are added to each link's existing `load`.
    """

    def get_max_capacity(links):
        return max((link.get("capacity", math.inf) for link in links), default=None)

    def sum_loads(links):
        added = (rate for link, rate in loads if link["id"] in get_link_ids(links))
        return math.fsum([*added, *(link.get("load", 0) for link in links)])

    for link, _ in loads:
        if sum_loads([link]) > get_max_capacity([link]):
            return False
        if lan := [other for other in document["links"] if other.get("lan", 0) == link.get("lan")]:
            egress_links = [other for other in lan if other["src"] == link["src"]]
            ingress_links = [other for other in lan if other["dst"] == link["dst"]]
            ingress_capacity = get_max_capacity(
                [other for other in lan if other["src"] == link["dst"]]
            )
            if sum_loads(egress_links) > get_max_capacity(egress_links):
                return False
            if sum_loads(ingress_links) > (
                get_max_capacity(ingress_links) if ingress_capacity is None else ingress_capacity
            ):
                return False
    return True


def is_link_allowed(link, request):
    groups = set(link.get("groups", ()))
    return (
        link.get("capacity", math.inf) >= request.get("bandwidth", 0)
        and not {link["id"], link.get("twin")} & set(request.get("exclude_links", ()))
        and not set(link.get("srlgs", ())) & set(request.get("exclude_srlgs", ()))
        and not groups & set(request.get("exclude_any", ()))
        and groups >= set(request.get("include_all", ()))
        and (not request.get("include_any") or groups & set(request["include_any"]))
    )


def satisfies_node_constraints(path, request):
    nodes = [request["src"], *(link["dst"] for link in path)]
    via = request.get("via", ())
    if set(nodes) & set(request.get("exclude_nodes", ())) or not set(via) <= set(nodes):
        return False
    positions = [nodes.index(node) for node in via]
    return positions == sorted(positions)


def compute_total(path, metric):
    if metric == "hops":
        return len(path)
    if metric == "loss":
        return 1 - math.prod(1 - link["metrics"]["loss"] for link in path)
    return math.fsum(link["metrics"][metric] for link in path)


def iter_simple_paths(links, src, dst, visited=()):
    if src == dst:
        yield []
        return
    for link in links:
        if link["src"] == src and link["dst"] not in (*visited, src):
            for rest in iter_simple_paths(links, link["dst"], dst, (*visited, src)):
                yield [link, *rest]


def is_in_range(path, request):
    bounds, floors = (request.get(option, {}).items() for option in ("bounds", "at_least"))
    return all(
        compute_total(path, metric) <= maximum * (1 + 1e-9) for metric, maximum in bounds
    ) and all(compute_total(path, metric) * (1 + 1e-9) >= minimum for metric, minimum in floors)


def list_feasible_paths(document, request):
    return [
        path
        for path in iter_simple_paths(
            list_usable_links(document, request), request["src"], request["dst"]
        )
        if is_in_range(path, request) and satisfies_node_constraints(path, request)
    ]


def get_link_ids(path):
    return [link["id"] for link in path]


def check_path(document, request, answer_path):
    """Assert that `answer_path` is a walk from src to dst with correct totals. Return its links."""
    by_id = {link["id"]: link for link in document["links"]}
    path = [by_id[link] for link in answer_path["links"]]
    assert answer_path["nodes"] == [request["src"], *(link["dst"] for link in path)]
    assert answer_path["nodes"] == [*(link["src"] for link in path), request["dst"]]
    for metric, value in answer_path["metrics"].items():
        assert math.isclose(value, compute_total(path, metric), rel_tol=1e-9, abs_tol=1e-15)
    return path


def check_answer(document, request, answer):
    """Assert that an exact answer equals the result of brute force."""
    feasible = list_feasible_paths(document, request)
    assert answer["status"] == ("found" if feasible else "infeasible")
    if feasible:
        path = check_path(document, request, answer["path"])
        assert path in feasible
        if metric := request.get("minimize"):
            best = min(compute_total(candidate, metric) for candidate in feasible)
            assert answer["optimal"]
            assert math.isclose(compute_total(path, metric), best, rel_tol=1e-9, abs_tol=1e-15)
