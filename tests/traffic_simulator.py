"""Routes traffic over a daemon's policies with networkx, and reports the counters to it."""

from collections import Counter
from itertools import pairwise

import networkx as nx

START_TIME = 1_100_000_000


def build_topology(has_sids):
    """r6 hangs on r1, which reaches r5 directly and through each of r2, r3 and r4."""
    nodes = [{"id": f"r{number}", "addresses": [f"10.0.0.{number}"]} for number in range(1, 7)]
    nodes[0]["addresses"].append("127.0.0.1")
    for number, node in enumerate(nodes if has_sids else (), 1):
        node.update(sid_index=number, srgb_base=16000)
    links = [
        {"id": src + dst, "src": f"r{src}", "dst": f"r{dst}", "capacity": 100}
        | {"metrics": {"igp": 10}}
        for edge in ("61", "15", "12", "13", "14", "25", "35", "45")
        for src, dst in (edge, edge[::-1])
    ]
    return {"nodes": nodes, "links": links}


class TrafficSimulator:
    def __init__(self, client, interval_seconds=300):
        self.client = client
        self.interval_seconds = interval_seconds
        self.time = START_TIME

    def compute_rates(self, demands, policies=None):
        """Return the bit/s by link id. `demands` maps a pair of nodes to bit/s."""
        topology = self.client.topology()
        self.links = {link["id"]: link for link in topology["links"]}
        down_nodes = {node["id"] for node in topology["nodes"] if not node.get("up", True)}
        graph = nx.MultiDiGraph()
        for link in self.links.values():
            if link.get("up", True) and not down_nodes & {link["src"], link["dst"]}:
                graph.add_edge(link["src"], link["dst"], link["id"], igp=link["metrics"]["igp"])
        distances = dict(nx.all_pairs_dijkstra_path_length(graph, weight="igp"))
        rates = Counter(dict.fromkeys(self.links, 0.0))

        def forward(node, target, rate):
            next_hops = [
                (neighbour, link_id)
                for _, neighbour, link_id, igp in graph.out_edges(node, keys=True, data="igp")
                if igp + distances[neighbour].get(target, float("inf")) == distances[node][target]
            ]
            for neighbour, link_id in next_hops if node != target else ():
                rates[link_id] += rate / len(next_hops)
                forward(neighbour, target, rate / len(next_hops))

        lists = {
            (policy["request"]["src"], policy["request"]["dst"]): policy["path"]["segments"]
            for policy in (self.list_policies() if policies is None else policies)
        }
        for (src, dst), rate in demands.items():
            segments = [{"node": src}, *lists.get((src, dst), [{"node": dst}])]
            for previous, segment in pairwise(segments):
                if "link" in segment:
                    rates[segment["link"]] += rate
                else:
                    start = previous.get("node") or self.links[previous["link"]]["dst"]
                    forward(start, segment["node"], rate)
        return dict(rates)

    def compute_peak(self, demands, policies=None):
        return self._find_peak(self.compute_rates(demands, policies))

    def _find_peak(self, rates):
        return max(rate / self.links[link_id]["capacity"] for link_id, rate in rates.items())

    def list_policies(self):
        return [
            entry for entry in self.client.reservations() if entry.get("origin") == "congestion"
        ]

    def report(self, demands, with_matrix=True, policies=None):
        """Send the next sample, and return its peak utilisation."""
        policies = self.list_policies() if policies is None else policies
        self.time += self.interval_seconds
        rates = self.compute_rates(demands, policies)
        matrix = [
            {"src": src, "dst": dst, "bandwidth": rate} for (src, dst), rate in demands.items()
        ]
        self.client.report_traffic(
            time=self.time,
            links=rates,
            policies={
                policy["name"]: demands.get((policy["request"]["src"], policy["request"]["dst"]), 0)
                for policy in policies
            },
            demands=matrix if with_matrix else None,
        )
        return self._find_peak(rates)
