"""After any operation, a router that applies every update converges to feasible routes."""

from collections import Counter
from dataclasses import dataclass
from itertools import combinations
from random import Random

import pcc
import pytest
from harness import (
    DIRECT,
    LINK,
    SHORTEST_FIRST,
    STRICT,
    VIA_R2,
    VIA_R3,
    Router,
    encode_disjoint_association,
)

from nmmcp.engine.budget import Budget
from nmmcp.policies.reoptimization import reoptimize

# The paths are link-disjoint. Bandwidths are in units of 10 Gbit/s.
PATHS = [VIA_R2, VIA_R3, DIRECT]
CAPACITY = 10


@dataclass
class Tunnel:
    name: str
    hops: list
    bandwidth: int = 0
    flags: int = 0x19
    group: int = 0
    priority: int = 7

    @property
    def is_delegated(self):
        return self.flags & 1

    def encode_report(self, plsp_id, srp=0):
        group = (
            encode_disjoint_association(self.group)
            if self.group
            else encode_disjoint_association(is_removal=True)
        )
        constraints = (
            pcc.encode_lspa(setup_priority=self.priority, holding_priority=self.priority),
            pcc.encode_bandwidth(self.bandwidth * 1e10),
        )
        return pcc.encode_report(
            plsp_id, self.name, self.hops, group, *constraints, flags=self.flags, srp=srp
        )


class Simulation:
    def __init__(self):
        self.router = Router()
        self.tunnels = {}
        self.down_hops = set()
        self.last_plsp_id = 100

    def run_until_idle(self, messages):
        for _ in range(10):
            messages = self.router.exchange(
                *(self._apply_message(sent) for sent in messages if sent.kind != pcc.PCERR)
            )
        assert messages == []

    def _apply_message(self, message):
        plsp_id = message.plsp_id
        if message.is_removal:
            removed_tunnel = self.tunnels.pop(plsp_id)
            return pcc.encode_report(plsp_id, removed_tunnel.name, [], flags=0x8D, srp=message.srp)
        if plsp_id == 0:
            plsp_id = self.last_plsp_id = self.last_plsp_id + 1
            name = pcc.decode_tlvs(message.bodies[pcc.LSP][4:])[17].decode()
            self.tunnels[plsp_id] = Tunnel(name, [], bandwidth=4, flags=0x99)
        self.tunnels[plsp_id].hops = message.hops
        return self.tunnels[plsp_id].encode_report(plsp_id, message.srp)

    def run_operation(self, random):
        router = self.router
        plsp_id = random.randint(1, 4)
        match random.randrange(7):
            case 0 | 1 | 2:
                group = random.choice([0, 0, LINK, LINK | STRICT, LINK | STRICT | SHORTEST_FIRST])
                constraints = random.choice([0, 4, 7]), random.choice([0x19, 0x19, 0x18]), group
                tunnel = Tunnel(
                    f"t{plsp_id}", random.choice(PATHS), *constraints, random.choice([2, 7])
                )
                self.tunnels[plsp_id] = tunnel
                return router.exchange(tunnel.encode_report(plsp_id))
            case 3 if self.tunnels.pop(plsp_id, None):
                return router.exchange(pcc.encode_report(plsp_id, f"t{plsp_id}", [], flags=0x0C))
            case 4:
                self.down_hops ^= {last_hop := random.choice(PATHS)[-1]}
                return router.change_network(
                    "set_link", last_hop[3] + last_hop[5], up=last_hop not in self.down_hops
                )
            case 5 if "initiated" in router.get_policy_links():
                router.ted.release("initiated")
            case 5:
                ends = {"name": "initiated", "src": "r1", "dst": "r4"}
                router.ted.reserve(ends | {"bandwidth": 4e10, "standby": "link"}, Budget())
            case _:
                reoptimize(router.ted, None)
        return router.exchange()

    def check_invariants(self):
        routed = [tunnel for tunnel in self.tunnels.values() if tunnel.hops]
        load = Counter()
        for tunnel in routed:
            load[tunnel.hops[-1]] += tunnel.bandwidth
        for tunnel in filter(lambda tunnel: tunnel.is_delegated, routed):
            assert tunnel.hops[-1] not in self.down_hops
            assert not tunnel.bandwidth or load[tunnel.hops[-1]] <= CAPACITY
        for first, second in combinations(routed, 2):
            if first.hops == second.hops:
                assert {first.name, second.name} != {"initiated", "initiated#standby"}
                # Members with the P flag and undelegated ones are unconstrained; non-strict ones
                # may relax.
                is_enforced = [
                    member.is_delegated and member.group == LINK | STRICT
                    for member in (first, second)
                ]
                is_strict_or_fixed = [
                    member.group & STRICT or (member.group and not member.is_delegated)
                    for member in (first, second)
                ]
                assert not (any(is_enforced) and all(is_strict_or_fixed))
        for tunnel in self.tunnels.values():
            if not tunnel.hops and not tunnel.group & STRICT and tunnel.name[0] == "t":
                assert all(
                    hops[-1] in self.down_hops or load[hops[-1]] + tunnel.bandwidth > CAPACITY
                    for hops in PATHS
                )
        assert ("initiated" in self.router.get_policy_links()) == any(
            member.name == "initiated" for member in self.tunnels.values()
        )


@pytest.mark.parametrize("seed", range(6))
def test_capacity_and_strict_disjointness_are_never_violated(seed):
    random = Random(seed)
    simulation = Simulation()
    for _ in range(60):
        simulation.run_until_idle(simulation.run_operation(random))
        simulation.check_invariants()
