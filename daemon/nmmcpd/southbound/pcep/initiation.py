"""Decides which candidate paths get a PCE-initiated LSP, and recognises those made earlier."""

from collections.abc import Callable, Iterable
from itertools import islice

from nmmcp.policies.model import DELEGATED, TACTICAL_PREFIX, Policy, Role
from nmmcp.ted.planned import PLAN
from nmmcp.ted.state import State
from nmmcp.ted.tactical import TACTICAL_COLOR, format_tactical_name
from nmmcpd.core.service import Service
from nmmcpd.southbound.pcep import names
from nmmcpd.southbound.pcep.addresses import get_address_index, get_policy_ends, parse_addresses
from nmmcpd.southbound.pcep.database import LspDatabase, find_initiated_lsp
from nmmcpd.southbound.pcep.intents import choose_setup_type, has_same_ends
from nmmcpd.southbound.pcep.messages import Report
from nmmcpd.southbound.pcep.peers import Adoption, Lsp, Peer


class Initiator:
    def __init__(self, service: Service, database: LspDatabase) -> None:
        self._service = service
        self._database = database
        self._restored_names = set(service.state.policies)
        self._shortened_names: dict[str, tuple[str, Role]] = {}
        self._head_ends: dict[str, Peer] = {}  # By node, the peer that takes its PCInitiate.
        self._are_head_ends_stale = False
        self.mark_policies(self._restored_names)

    def mark_policies(self, policy_names: Iterable[str]) -> None:
        """Queue the changed policies `policy_names` for an initiation check."""
        policies = self._service.state.policies
        for name in policy_names:
            self._database.initiation_candidates[name] = None
            for role in Role:
                symbolic_name = names.get_symbolic_name(name, role)
                if symbolic_name == names.get_full_name(name, role):
                    continue
                is_known = name in self._database.initiated_on or name in self._restored_names
                if is_known or name in policies:
                    self._shortened_names[symbolic_name] = name, role
                else:
                    self._shortened_names.pop(symbolic_name, None)

    def invalidate_head_ends(self, recheck_policies: bool = False) -> None:
        self._are_head_ends_stale = True
        if recheck_policies:
            self._head_ends = {}

    def identify_initiated_lsp(self, peer: Peer, lsp: Lsp) -> None:
        """Mark an LSP that was initiated in an earlier session.

        If unsure, leave it to the router.
        """
        report = lsp.report
        state = self._service.state
        if report is None or not report.is_created or lsp.is_initiated:
            return
        name, role = self._parse_symbolic_name(lsp.name)
        if policy := state.policies.get(name):
            is_initiated = policy.origin != DELEGATED and has_same_ends(state, policy, report)
        else:
            is_initiated = name in self._restored_names or _is_tactical_orphan(state, name, report)
        if is_initiated or peer.address in self._database.initiated_on.get(name, ()):
            if lsp.policy_name:  # The LSP was adopted before its policy was created again.
                self._database.revoked.add(lsp.policy_name)
            self._database.mark_initiated(peer, lsp, name, role)
            lsp.adoption = Adoption.NOT_NEEDED
        elif not policy and report.is_delegated and lsp.name.startswith(f"{PLAN}/"):
            # Restore the plan's policy name, so that the next plan replaces it.
            self._database.mark_initiated(peer, lsp, lsp.name, Role.PRIMARY)
            lsp.adoption = Adoption.REQUESTED

    def add_missing_lsps(self, state: State, may_initiate: Callable[[str], bool]) -> None:
        """`may_initiate` is false for the policies that another cluster member manages."""
        candidates: Iterable[str] = self._database.initiation_candidates
        self._database.initiation_candidates = {}
        if self._are_head_ends_stale:
            former = self._head_ends
            self._head_ends = _find_head_ends(state, self._database.peers.values())
            self._are_head_ends_stale = False
            if self._head_ends.items() - former.items():
                candidates = state.policies
        for name in candidates if self._head_ends else ():
            policy = state.policies.get(name)
            if policy is None or policy.origin == DELEGATED or policy.is_tree:
                continue
            if peer := self._head_ends.get(get_policy_ends(state.snapshot.network, policy)[0]):
                for role in list_roles(state, policy):
                    self._ensure_lsp(peer, policy, role, may_initiate)

    def _ensure_lsp(
        self, peer: Peer, policy: Policy, role: Role, may_initiate: Callable[[str], bool]
    ) -> None:
        if find_initiated_lsp(peer, policy.name, role):
            return
        symbolic_name = names.get_symbolic_name(policy.name, role)
        full_name = names.get_full_name(policy.name, role)
        if lsp := peer.lsps.get(symbolic_name) or peer.lsps.get(full_name):
            self.identify_initiated_lsp(peer, lsp)
        elif may_initiate(policy.name):
            lsp = peer.lsps[symbolic_name] = Lsp(symbolic_name, choose_setup_type(peer, policy))
            self._database.mark_initiated(peer, lsp, policy.name, role)

    def _parse_symbolic_name(self, symbolic_name: str) -> tuple[str, Role]:
        if symbolic_name in self._service.state.policies:
            return symbolic_name, Role.PRIMARY
        if shortened := self._shortened_names.get(symbolic_name):
            return shortened
        name = names.remove_standby_suffix(symbolic_name)
        return name, Role.PRIMARY if name == symbolic_name else Role.STANDBY


def list_roles(state: State, policy: Policy) -> list[Role]:
    """Return the roles that need an LSP. A standby is omitted if a policy has its name."""
    standby_name = names.get_full_name(policy.name, Role.STANDBY)
    if policy.attributes.standby and standby_name not in state.policies:
        return [Role.PRIMARY, Role.STANDBY]
    return [Role.PRIMARY]


def _is_tactical_orphan(state: State, name: str, report: Report) -> bool:
    """Return whether the LSP is that of a tactical policy, which would otherwise stay for ever."""
    if not (name.startswith(TACTICAL_PREFIX) and report.is_delegated and report.ends):
        return False
    owners = get_address_index(state.snapshot.network).owners
    src, dst = (owners.get(address, "") for address in report.ends)
    has_tactical_color = report.sr_policy.color in (None, TACTICAL_COLOR)
    return has_tactical_color and name == format_tactical_name(src, dst)


def _find_head_ends(state: State, peers: Iterable[Peer]) -> dict[str, Peer]:
    """Also set the `node` of each connected peer."""
    head_ends: dict[str, Peer] = {}
    for peer in peers:
        if not peer.is_connected:
            continue
        owners = get_address_index(state.snapshot.network).owners
        reports = (lsp.report for lsp in peer.lsps.values())
        senders = (report.ends[0] for report in reports if report and report.ends)
        addresses = (*parse_addresses((peer.address,)), *islice(senders, 1))
        peer.node = next((owners[address] for address in addresses if address in owners), None)
        if peer.node and peer.is_synchronised and peer.open.may_initiate:
            head_ends.setdefault(peer.node, peer)
    return head_ends
