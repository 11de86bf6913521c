"""Seeded generators of networks and requests that cover edge cases."""

import oracle

import nmmcp

METRICS = ("delay", "cost", "loss")
# Sets of values for delay and cost.
PALETTES = ([0, 1], [1], [0, 0, 1, 2, 3], [0.1, 0.2, 0.3], range(1, 30), range(1, 300))


def build_document(links, nodes=()):
    """Build a topology from (src, dst, metrics[, fields]) tuples. A link's id is its index."""
    names = dict.fromkeys([*nodes, *(end for link in links for end in link[:2])])
    return {
        "format": "nmmcp-topology/1",
        "nodes": [{"id": name} for name in names],
        "links": [
            {"id": str(number), "src": src, "dst": dst, "metrics": metrics, **dict(*fields)}
            for number, (src, dst, metrics, *fields) in enumerate(links)
        ],
    }


def generate_metrics(rng, palette):
    delay = rng.choice(palette)
    cost = rng.choice(palette)
    return {"delay": delay, "cost": cost, "loss": rng.choice([0, 0, 0.01, 0.02, 0.1, 0.5])}


def generate_document(rng, max_nodes=7):
    """Include parallel links, zero-weight cycles, ties, missing metrics and isolated nodes."""
    nodes = [f"n{number}" for number in range(rng.randint(2, max_nodes))]
    palette = rng.choice(PALETTES)
    style = rng.random()
    links = []
    for number in range(rng.randint(1, 4 * len(nodes))):
        metrics = generate_metrics(rng, palette)
        if style < 0.1:
            metrics["cost"] = metrics["delay"]
        elif style < 0.2 and number and rng.random() < 0.3:
            del metrics[rng.choice(METRICS)]
        elif style < 0.25 and rng.random() < 0.3:
            metrics["loss"] = 1
        elif style > 0.6:
            metrics["cost"] = max(palette) - metrics["delay"]
        links.append((*rng.sample(nodes, 2), metrics, {"up": rng.random() > 0.05}))
    return build_document(links, nodes)


def generate_request(rng, network):
    """Bounds are mostly the totals of real paths, so they are met exactly or barely missed."""
    src, dst = (rng.choice(network["nodes"])["id"] for _ in range(2))
    present_metrics = [
        metric for metric in METRICS if any(metric in link["metrics"] for link in network["links"])
    ]
    request = {"src": src, "dst": dst, "bounds": {}}
    bounded = rng.sample([*present_metrics, "hops"], rng.randint(0, len(present_metrics) + 1))
    links = oracle.list_usable_links(network, {"bounds": bounded})
    paths = list(oracle.iter_simple_paths(links, src, dst)) or [[]]
    path = rng.choice(paths)
    for metric in bounded:
        if rng.random() < 0.4:
            path = rng.choice(paths)
        bound = oracle.compute_total(path, metric) * rng.choice([1, 1, 1, 1, 1, 1.3, 0.9, 0.99, 0])
        request["bounds"][metric] = min(bound, 1) if metric == "loss" else bound
    if rng.random() < 0.6:
        request["minimize"] = rng.choice([*present_metrics, "hops"])
    return request


def generate_tags(rng):
    return {
        "capacity": rng.choice([0, 5, 10, 10, 10, None, None]),
        "groups": rng.sample(["red", "blue", "green"], rng.randint(0, 3)),
        "srlgs": rng.sample([1, 2, 3, 4, "duct"], rng.choice([0, 0, 1, 1, 2])),
    }


def generate_tagged_document(rng, max_nodes=7):
    """Return a network with capacities, groups, SRLGs and duplex links, as directed links."""
    network = generate_document(rng, max_nodes)
    del network["links"][2 * len(network["nodes"]) + 1 :]
    for link in network["links"]:
        link.update(generate_tags(rng), duplex=rng.random() < 0.7)
    return nmmcp.to_document(nmmcp.from_document(network))


def add_drains_and_lans(rng, network):
    """With probability 0.5, add drains, overload bits and two LANs to `network` in place."""
    if rng.random() < 0.5:
        for node in network["nodes"]:
            if rng.random() < 0.2:
                node[rng.choice(["drained", "overload"])] = True
        for link in network["links"]:
            if rng.random() < 0.07:
                link["drained"] = True
            if rng.random() < 0.4:
                link["lan"] = rng.choice(["east", "west"])
    return network


def generate_constrained_request(rng, network):
    """Return a random request with link constraints, exclusions and waypoints."""
    nodes, links = ([element["id"] for element in network[part]] for part in ("nodes", "links"))
    request = generate_request(rng, network)
    if rng.random() < 0.5:
        request["bounds"] = {}
    choices = {
        "bandwidth": rng.choice([1, 5, 10, 11]),
        "exclude_nodes": [rng.choice(nodes)],
        "exclude_links": rng.sample(links, min(len(links), 2)),
        "exclude_srlgs": [rng.choice([1, 2, "duct"])],
        "exclude_any": ["red"],
        "include_any": rng.sample(["red", "blue", "green"], rng.randint(0, 3)),
        "include_all": ["blue"],
    }
    request.update(option for option in choices.items() if rng.random() < 0.1)
    if rng.random() < 0.35:
        request["via"] = rng.choices(nodes, k=rng.choice([1, 1, 2, 3]))
    return request


def generate_grid(rng, side, metrics=("a", "b", "c")):
    """Return a grid with anti-correlated metrics: on each link, they add up to 300."""
    links = []
    for row in range(side):
        for column in range(side):
            for below, right in ((row + 1, column), (row, column + 1)):
                if below < side and right < side:
                    shares = [rng.random() for _ in metrics]
                    weights = {
                        metric: 300 * share / sum(shares)
                        for metric, share in zip(metrics, shares, strict=True)
                    }
                    ends = f"{row},{column}", f"{below},{right}"
                    links += [(*ends, weights), (*reversed(ends), weights)]
    return build_document(links)


def generate_partition_instance(rng, length=60):
    """Return a network and a request that encode an infeasible, hard PARTITION instance."""
    numbers = [2 * rng.randrange(10**5, 10**6) for _ in range(length)]
    numbers[0] += 2 * (sum(numbers) % 4 == 0)
    links = []
    for step, number in enumerate(numbers):
        ends = f"c{step}", f"c{step + 1}"
        links += [(*ends, {"a": number, "b": 0}), (*ends, {"a": 0, "b": number})]
    half = sum(numbers) // 2
    return build_document(links), {
        "src": "c0",
        "dst": f"c{length}",
        "bounds": {"a": half, "b": half},
    }
