"""Random operations on a network whose routers delay, refuse and drop updates, and reconnect.

The routers are simulated from the bytes that they receive, and the checks read only what they have
installed. One router signals RSVP paths, and the other takes segment lists.
"""

from collections import Counter, deque
from dataclasses import dataclass
from itertools import pairwise
from random import Random
from struct import pack, unpack

import networkx as nx
import pcc
import pytest
from harness import InProcessPce, decode_messages, feed_session, open_session

from nmmcp.errors import NmmcpError
from nmmcpd.southbound.pcep.lsps import RESEND_SECONDS, STATE_TIMEOUT_SECONDS
from nmmcpd.southbound.pcep.messages import PcErr
from nmmcpd.southbound.pcep.peers import Peer

CAPACITY = 100e6
DESTINATION = 5
EDGES = [(1, 3), (1, 4), (2, 3), (2, 4), (3, 5), (4, 5), (1, 5), (3, 4)]
DELEGATED = 0x01
REMOVED = 0x04
ADMIN_UP = 0x08
UP = 0x10
CREATED = 0x80


def build_topology():
    nodes = [
        {
            "id": f"r{number}",
            "addresses": [f"10.0.0.{number}"],
            "sid_index": number,
            "srgb_base": 16000,
        }
        for number in range(1, 6)
    ]
    links = [
        {
            "id": f"{src}{dst}",
            "src": f"r{src}",
            "dst": f"r{dst}",
            "metrics": {"igp": 10 + index, "delay": 1000},
            "capacity": CAPACITY,
            "dst_addresses": [f"10.{src}.{dst}.{dst}"],
            "sid": 15000 + 10 * src + dst,
        }
        for index, (src, dst) in enumerate(EDGES)
    ]
    return {"nodes": nodes, "links": links}


@dataclass
class Tunnel:
    name: str
    bandwidth: float
    flags: int
    hops: tuple = ()
    links: tuple = ()
    """The links that its route resolved to when it was sent."""


class SimulatedRouter:
    def __init__(self, simulation, number, uses_segments):
        self.simulation = simulation
        self.number = number
        self.uses_segments = uses_segments
        self.tunnels = {}
        self.last_plsp_id = 0
        self.peer = None
        self.disconnected_at = 0
        self.inbound = deque()
        self.outbound = deque()

    def connect(self):
        self.session = open_session(setup_types=(int(self.uses_segments),), associations=(6,))
        self.peer = Peer(f"10.0.0.{self.number}", self.session.peer, self.receive, 0)
        self.simulation.pce.table.connect(self.peer)
        for plsp_id in self.tunnels:
            self.send_report(plsp_id)
        self.outbound.append(pcc.END_OF_SYNC)

    def disconnect(self):
        self.simulation.pce.table.disconnect(self.peer, self.simulation.now)
        self.peer = None
        self.disconnected_at = self.simulation.now
        self.inbound.clear()
        self.outbound.clear()

    def receive(self, data):
        for message in decode_messages(data):
            self.simulation.check_message(self, message)
            hops = message.hops if pcc.ERO in message.bodies else ()
            message.links = self.simulation.follow_route(self.number, hops)
            self.inbound.append(message)

    def send_report(self, plsp_id, srp_id=0, flags=0):
        tunnel = self.tunnels[plsp_id]
        flags |= tunnel.flags | UP * bool(tunnel.hops)
        self.outbound.append(
            pcc.encode_report(
                plsp_id,
                tunnel.name,
                tunnel.hops,
                pcc.encode_bandwidth(tunnel.bandwidth),
                flags=flags,
                srp=srp_id,
                sr=self.uses_segments,
                src=f"10.0.0.{self.number}",
                dst=f"10.0.0.{DESTINATION}",
            )
        )

    def send_error(self, message, error_type):
        srp = pcc.encode_object(pcc.SRP, pack("!II", 0, message.srp))
        self.outbound.append(
            pcc.encode_message(
                pcc.PCERR, srp, pcc.encode_object(pcc.ERROR, bytes([0, 0, error_type, 1]))
            )
        )

    def process(self, message):
        plsp_id = message.plsp_id
        if plsp_id == 0:
            name = pcc.decode_tlvs(message.bodies[pcc.LSP][4:])[17].decode()
            if any(tunnel.name == name for tunnel in self.tunnels.values()):
                return self.send_error(message, 23)
            plsp_id = self.add_tunnel(Tunnel(name, 0, DELEGATED | ADMIN_UP | CREATED))
        if plsp_id not in self.tunnels:
            return self.send_error(message, 19)
        tunnel = self.tunnels[plsp_id]
        if message.is_removal:
            self.send_report(plsp_id, message.srp, REMOVED)
            del self.tunnels[plsp_id]
            return None
        tunnel.hops = tuple(message.hops)
        tunnel.links = message.links
        tunnel.bandwidth = 8 * unpack("!f", message.bodies[pcc.BANDWIDTH])[0]
        return self.send_report(plsp_id, message.srp)

    def add_tunnel(self, tunnel):
        self.last_plsp_id += 1
        self.tunnels[self.last_plsp_id] = tunnel
        return self.last_plsp_id

    def deliver_report(self):
        table = self.simulation.pce.table
        for event in feed_session(self.session, self.outbound.popleft()):
            (table.handle_error if isinstance(event, PcErr) else table.handle_report)(
                self.peer, event
            )


class Simulation:
    def __init__(self, seed):
        self.random = Random(seed)
        self.now = 0
        self.pce = InProcessPce(build_topology())
        self.down_links = set()
        self.drained_links = set()
        self.statistics = Counter()
        self.routers = [SimulatedRouter(self, 1, False), SimulatedRouter(self, 2, True)]
        for router in self.routers:
            router.connect()

    def follow_route(self, node, hops):
        """Return the links of a route. A node SID follows the IGP of the links that are up."""
        graph = nx.DiGraph()
        graph.add_nodes_from(range(1, 6))
        for index, (a, b) in enumerate(EDGES):
            if f"{a}{b}" not in self.down_links:
                graph.add_edge(a, b, weight=10 + index)
        nodes = [node]
        for hop in hops:
            if isinstance(hop, str) or hop < 16000:
                nodes.append(int(str(hop)[-1]))
            elif nx.has_path(graph, nodes[-1], hop - 16000):
                nodes += nx.dijkstra_path(graph, nodes[-1], hop - 16000)[1:]
            else:
                return ()
        return tuple(f"{a}{b}" for a, b in pairwise(nodes))

    def run_operation(self):
        random = self.random
        router = self.random.choice(self.routers)
        name = f"p{random.randrange(6)}"
        link = "{}{}".format(*random.choice(EDGES))
        bandwidth = random.choice([30e6, 40e6, 70e6])
        match random.randrange(14):
            case 0 | 1 | 2 | 3:
                options = random.choice(
                    [
                        {"priority": 7},
                        {"priority": 7, "bounds": {"delay": 2500}},
                        {"priority": random.randrange(4), "preempt": True},
                        {"priority": 7, "group": "g"},
                        {"priority": 7, "standby": "link"},
                    ]
                )
                ends = {"src": f"r{router.number}", "dst": f"r{DESTINATION}"}
                self.call("reserve", name=name, bandwidth=bandwidth, **ends, **options)
            case 4:
                self.call("release", name=name)
            case 5:
                self.call("update_policy", name=name, bandwidth=bandwidth)
            case 6 | 7:
                link = min(self.down_links) if len(self.down_links) > 1 else link
                self.down_links ^= {link}
                self.set_link(link, up=link not in self.down_links)
                self.ignore_moved_routes()
            case 8:
                link = min(self.drained_links, default=link)
                self.drained_links ^= {link}
                self.set_link(link, drained=link in self.drained_links)
            case 9:
                self.set_link(link, metrics={"delay": random.choice([900, 1200, 1700])})
            case 10:
                self.call("reoptimize")
            case 11 if router.peer and random.random() < 0.5:
                router.disconnect()
            case 12 if router.peer and router.last_plsp_id < 4:
                tunnel = Tunnel(f"own{router.last_plsp_id}", bandwidth, DELEGATED | ADMIN_UP)
                router.send_report(router.add_tunnel(tunnel))
            case 13:
                self.now += RESEND_SECONDS

    def ignore_moved_routes(self):
        """Stop counting the segment lists that the IGP has moved, which no update can prevent."""
        for router in self.routers:
            for route in (*router.tunnels.values(), *router.inbound):
                if route.links and route.links != self.follow_route(router.number, route.hops):
                    route.links = ()

    def call(self, method, **options):
        try:
            self.pce.call(method, **options)
        except NmmcpError as error:
            assert error.code in ("conflict", "not_found", "bad_request"), error
        else:
            self.statistics[method] += 1

    def set_link(self, link, **fields):
        self.pce.call("update", changes=[{"op": "set_link", "id": link, **fields}], force=True)

    def run_routers(self, is_faulty):
        random = self.random
        for router in self.routers:
            if router.peer is None and (not is_faulty or random.random() < 0.4):
                router.connect()
            while router.inbound and (not is_faulty or random.random() < 0.6):
                message = router.inbound.popleft()
                fault = random.random() if is_faulty else 1
                if fault < 0.1:
                    self.statistics["dropped"] += 1
                elif fault < 0.2:
                    self.statistics["refused"] += 1
                    router.send_error(message, random.choice([19, 24]))
                else:
                    router.process(message)
                    self.check_capacity()
            while router.outbound and (not is_faulty or random.random() < 0.7):
                router.deliver_report()
        self.pce.run_until_idle(self.now)

    def check_message(self, router, message):
        """Only a policy that has no path, or that must break a deadlock, loses its route."""
        tunnel = router.tunnels.get(message.plsp_id)
        if message.kind != pcc.PCUPD or message.hops or tunnel is None:
            return
        self.statistics["withdrawn"] += 1
        entries = self.get_entries()
        entry = entries[self.get_policy_name(router, tunnel)]
        if entry["standby" if tunnel.name.endswith("#standby") else "path"] is None:
            assert entry["state"] != "searching"
            assert entry["state"] == "down" or tunnel.name.endswith("#standby")
            return
        occupied_by_others = {
            link
            for other_router in self.routers
            for other in other_router.tunnels.values()
            if other is not tunnel
            for link in other.links
        }
        assert occupied_by_others.intersection(entry["path"]["links"])
        self.statistics["deadlock"] += 1

    def check_capacity(self):
        """A policy's two candidate paths carry the same traffic, so they count once."""
        usage = {}
        for router in self.routers:
            for tunnel in router.tunnels.values():
                for link in tunnel.links if self.down_links.isdisjoint(tunnel.links) else ():
                    key = link, router.number, tunnel.name.removesuffix("#standby")
                    usage[key] = max(usage.get(key, 0), tunnel.bandwidth)
        totals = Counter()
        for (link, _, _), bandwidth in usage.items():
            totals[link] += bandwidth
        assert max(totals.values(), default=0) <= CAPACITY, usage

    def get_entries(self):
        return {entry["name"]: entry for entry in self.pce.call("reservations")}

    def get_policy_name(self, router, tunnel):
        if tunnel.flags & CREATED:
            return tunnel.name.removesuffix("#standby")
        return f"pcep/10.0.0.{router.number}/{tunnel.name}"

    def check_convergence(self):
        for seconds in (RESEND_SECONDS, STATE_TIMEOUT_SECONDS, RESEND_SECONDS):
            self.now += seconds
            for _ in range(8):
                self.run_routers(is_faulty=False)
        assert not any(router.inbound or router.outbound for router in self.routers)
        installed = {
            (self.get_policy_name(router, tunnel), tunnel.name.endswith("#standby")): (
                list(self.follow_route(router.number, tunnel.hops)),
                tunnel.bandwidth,
            )
            for router in self.routers
            for tunnel in router.tunnels.values()
            if tunnel.hops
        }
        intended = {}
        totals = Counter()
        for name, entry in self.get_entries().items():
            assert entry["install_state"] == ("installed" if entry["path"] else "pending")
            for is_standby, path in enumerate((entry["path"], entry.get("standby"))):
                if path:
                    intended[name, bool(is_standby)] = path["links"], entry["bandwidth"]
                    totals.update(dict.fromkeys(path["links"], entry["bandwidth"]))
        assert installed == intended
        state = self.pce.service.state
        assert {link: state.get_reserved_bandwidth(link) for link in state.held} == totals


@pytest.mark.parametrize("seed", range(24, 40))
def test_installed_paths_fit_and_converge_to_the_intended_ones(seed):
    simulation = Simulation(seed)
    for _ in range(3):
        for _ in range(40):
            simulation.run_operation()
            simulation.run_routers(is_faulty=True)
        simulation.check_convergence()
    assert simulation.statistics["reserve"] > 3
    assert simulation.statistics["dropped"] + simulation.statistics["refused"] > 0

    for router in simulation.routers:
        router.disconnect()
    for name in simulation.get_entries():
        simulation.call("release", name=name)
    simulation.pce.run_until_idle(simulation.now + STATE_TIMEOUT_SECONDS)
    assert not simulation.pce.service.state.held
