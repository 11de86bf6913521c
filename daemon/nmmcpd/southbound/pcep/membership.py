"""This daemon's claims to policies, and the cluster members whose claims have lapsed."""

from collections.abc import Iterable, Mapping
from math import inf

from nmmcp.ted.ownership import OWNERS, Authority, Claim
from nmmcpd.core.service import Service
from nmmcpd.southbound.pcep.database import LspDatabase

ABSENCE_SECONDS = 2
"""After an outage of etcd, a running member takes about a second to get a new lease."""
REDELEGATION_SECONDS = 60
"""How long the policies of an absent member wait for their routers to delegate elsewhere."""


class Membership:
    def __init__(self, service: Service, database: LspDatabase) -> None:
        self._service = service
        self._database = database
        self._owners: set[str] = set()
        self._absent_since: dict[str, float] = {}
        self._departed: frozenset[str] = frozenset()
        self._expired: frozenset[str] = frozenset()
        self.next_refresh = inf
        self.read_owners(OWNERS.get_rows(service.state.records))

    def read_owners(self, policy_names: Iterable[str]) -> None:
        """Read the owner records of `policy_names`, which may have changed."""
        if self._service.member_id:
            records = self._service.state.records
            owners = filter(None, (OWNERS.get(records, name) for name in policy_names))
            self._owners.update(owner.member_id for owner in owners)

    def refresh(self, now: float) -> bool:
        """Return whether another member's claims have lapsed since the last call."""
        absent = self._owners.difference(self._service.list_live_members())
        self._absent_since = {member: self._absent_since.get(member, now) for member in absent}
        starts = self._absent_since.items()
        departed = frozenset(member for member, start in starts if start + ABSENCE_SECONDS <= now)
        expired = frozenset(
            member for member, start in starts if start + REDELEGATION_SECONDS <= now
        )
        has_lapsed = not (departed <= self._departed and expired <= self._expired)
        self._departed = departed
        self._expired = expired
        delays = ABSENCE_SECONDS, REDELEGATION_SECONDS
        times = (start + delay for _, start in starts for delay in delays)
        self.next_refresh = min((time for time in times if time > now), default=inf)
        return has_lapsed

    def build_authority(self, claims: Mapping[str, Claim]) -> Authority:
        return Authority(self._service.member_id, self._departed, self._expired, claims)

    def list_claims(self, names: Iterable[str], counts_loads: bool = True) -> dict[str, Claim]:
        """With `counts_loads`, an undelegated LSP that has a load gives a claim too."""
        if not self._service.member_id:
            return {}
        claims = {name: self._get_claim(name, counts_loads) for name in names}
        return {name: claim for name, claim in claims.items() if claim is not None}

    def may_write(self, name: str) -> bool:
        """Return whether a session with no delegation would make this daemon the owner."""
        if not self._service.member_id:
            return True
        return self.build_authority({name: Claim.SESSION}).may_write(
            self._service.state.records, name
        )

    def _get_claim(self, name: str, counts_loads: bool) -> Claim | None:
        database = self._database
        state = self._service.state
        lsps = list(database.iter_lsps(name))
        if counts_loads and not lsps and name in state.loads and name not in state.policies:
            lsps = list(filter(None, [database.find_router_lsp(name)]))
        connected = [lsp for peer, lsp in lsps if peer.is_connected]
        if not connected:
            return Claim.DISCONNECTED if lsps else None
        if not any(lsp.is_delegated for lsp in connected):
            return Claim.SESSION
        return Claim.NEW_DELEGATION if name in database.new_delegations else Claim.DELEGATION
