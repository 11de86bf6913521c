"""The LSP database: every peer's LSPs, and the work that the next review must do for them."""

from collections.abc import Iterator
from enum import IntEnum, auto

from nmmcp.policies.model import Role
from nmmcpd.southbound.pcep.names import get_full_name, get_symbolic_name, split_delegated_name
from nmmcpd.southbound.pcep.peers import Creator, Lsp, Peer


class Fallback(IntEnum):
    """What to record for a policy that has no LSP in any synchronised session."""

    NOTHING = auto()
    SUSPEND = auto()
    """Its install state becomes `no_session`, and its installed paths stay held."""
    CLEAR = auto()


class LspDatabase:
    def __init__(self) -> None:
        self.peers: dict[str, Peer] = {}
        self.initiated_on: dict[str, set[str]] = {}
        """Policy name to the addresses of the peers that may have an LSP initiated for it."""
        self.unrecorded: dict[str, Fallback] = {}
        """The policies whose installation may differ from the recorded one."""
        self.new_delegations: set[str] = set()
        """The policies whose LSPs were delegated here since their installation was recorded."""
        self.initiation_candidates: dict[str, None] = {}
        """The policies that may lack an LSP."""
        self.revoked: set[str] = set()
        """The policies of LSPs that are no longer delegated, which must be released."""
        self.uncounted: set[str] = set()
        """The routers' own LSPs whose load may have changed, named like their policies."""

    def iter_lsps(self, policy_name: str) -> Iterator[tuple[Peer, Lsp]]:
        """Yield the LSPs that were initiated or delegated for a policy."""
        for address in self.initiated_on.get(policy_name, ()):
            if peer := self.peers.get(address):
                for role in Role:
                    if lsp := find_initiated_lsp(peer, policy_name, role):
                        yield peer, lsp
        if (peer_and_lsp := self.find_router_lsp(policy_name)) and peer_and_lsp[
            1
        ].policy_name == policy_name:
            yield peer_and_lsp

    def find_router_lsp(self, name: str) -> tuple[Peer, Lsp] | None:
        """Return the router-created LSP named by `pcep/ADDRESS/NAME`, delegated or not."""
        address, lsp_name = split_delegated_name(name)
        peer = self.peers.get(address)
        lsp = peer.lsps.get(lsp_name) if peer and name.startswith(peer.prefix) else None
        return (peer, lsp) if peer and lsp and not lsp.is_initiated else None

    def mark_unrecorded(self, policy_name: str, fallback: Fallback = Fallback.NOTHING) -> None:
        self.unrecorded[policy_name] = max(fallback, self.unrecorded.get(policy_name, fallback))

    def mark_initiated(self, peer: Peer, lsp: Lsp, policy_name: str, role: Role) -> None:
        lsp.creator = Creator.CONTROLLER
        lsp.policy_name = policy_name
        lsp.role = role
        self.initiated_on.setdefault(policy_name, set()).add(peer.address)
        peer.dirty[lsp] = None

    def delete_lsp(self, peer: Peer, lsp: Lsp) -> None:
        peer.delete_lsp(lsp)
        if not lsp.is_initiated:
            self.revoked.add(peer.prefix + lsp.name)
            self.initiation_candidates[lsp.name] = None
        if (name := lsp.policy_name) is None:
            return
        self.mark_unrecorded(name, Fallback.CLEAR)
        if lsp.is_initiated:
            self.initiation_candidates[name] = None
            if not any(find_initiated_lsp(peer, name, role) for role in Role):
                self.initiated_on[name].discard(peer.address)
                if not self.initiated_on[name]:
                    del self.initiated_on[name]


def find_initiated_lsp(peer: Peer, policy_name: str, role: Role) -> Lsp | None:
    """Earlier releases did not shorten names, and their LSPs may still be on the router."""
    for name in (get_symbolic_name(policy_name, role), get_full_name(policy_name, role)):
        lsp = peer.lsps.get(name)
        if lsp and lsp.is_initiated and lsp.policy_name == policy_name and lsp.role is role:
            return lsp
    return None
