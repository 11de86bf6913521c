"""The controller, and its copy of the daemon's network. It runs in the child process."""

import gc
from collections.abc import Sequence
from itertools import permutations
from typing import Any

from msgspec.structs import replace

from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.forwarding.reported import attach_reported_network
from nmmcp.network.model import Link, Network, Node
from nmmcp.traffic.decisions import InstalledPolicy, Measurement, MitigationSettings
from nmmcp.traffic.mitigation import CongestionController
from nmmcpd.congestion.ordering import build_proposal
from nmmcpd.congestion.protocol import (
    Clear,
    Message,
    Observation,
    Patch,
    Proposal,
    Refusal,
    Reset,
    RoundRequest,
    Table,
)


class ControllerSession:
    def __init__(self) -> None:
        self._controller = CongestionController(MitigationSettings())
        self._tables: dict[Table, dict[str, Any]] = {table: {} for table in Table}
        self._network: Network | None = None
        self._link_rates: dict[str, float] = {}
        self._is_search_loaded = False

    def load_search(self) -> None:
        """Load the search before a round needs it. Another thread may handle messages meanwhile."""
        compile_search()
        gc.collect()
        gc.freeze()  # Otherwise each full collection traverses numba's objects during a round.
        self._is_search_loaded = True

    def handle_message(self, message: Message) -> Proposal | Refusal | None:
        match message:
            case Patch():
                self._apply_patch(message)
            case Clear():
                self._apply_patch(Patch(message.table, dict.fromkeys(self._tables[message.table])))
            case MitigationSettings():
                self._controller.settings = message
            case Observation():
                self._set_routing(message.tactical_policies)
                self._controller.add_measurement(message.measurement)
                self._link_rates.update(message.measurement.link_rates)
            case Reset():
                self._controller = CongestionController(self._controller.settings)
                self._link_rates.clear()
            case RoundRequest():
                try:
                    return self._run_round(message)
                except NmmcpError as error:
                    return Refusal(str(error), ErrorCode(error.code))
        return None

    def _apply_patch(self, patch: Patch) -> None:
        table = self._tables[patch.table]
        for key, value in patch.entries.items():
            if value is None:
                table.pop(key, None)
            else:
                table[key] = value
        if patch.table is not Table.OTHER_POLICIES:
            self._network = None

    def _set_routing(self, tactical_policies: Sequence[InstalledPolicy]) -> Network:
        tables = self._tables
        if self._network is None:
            network = Network(tables[Table.NODES].copy(), tables[Table.LINKS].copy())
            if tables[Table.REPORTED_NODES]:
                nodes = tables[Table.REPORTED_NODES].copy()
                reported = Network(nodes, tables[Table.REPORTED_LINKS].copy())
                network = attach_reported_network(network, reported)
            self._network = network
        policies = [*tactical_policies, *tables[Table.OTHER_POLICIES].values()]
        self._controller.set_network(self._network, policies)
        return self._network

    def _run_round(self, request: RoundRequest) -> Proposal:
        network = self._set_routing(request.tactical_policies)
        self._controller.settings = request.settings
        decision = self._controller.decide(request.outages, request.restrictions)
        proposal = build_proposal(network, request, decision, self._link_rates)
        return replace(proposal, is_search_loaded=self._is_search_loaded)


def compile_search() -> None:
    """Compile the search or load it from numba's cache, by relieving a link of a triangle.

    The round also estimates a matrix and checks an installed policy, as later rounds do.
    """
    node_ids = "ABC"
    links = {
        src + dst: Link(src + dst, src, dst, {"igp": 1.0}, 10.0 if src + dst == "AB" else 100.0)
        for src, dst in permutations(node_ids, 2)
    }
    network = Network({node_id: Node(node_id) for node_id in node_ids}, links)
    policy = InstalledPolicy(
        name="policy", src="B", dst="A", segments=({"node": "C"}, {"node": "A"}), is_tactical=True
    )
    controller = CongestionController()
    controller.set_network(network, [policy])
    link_rates = dict.fromkeys(links, 0.0) | {"AB": 10.0}
    controller.add_measurement(Measurement(time=0, link_rates=link_rates))
    controller.decide()
