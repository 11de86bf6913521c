"""Which member of a cluster writes what a router reports about each LSP.

Several members may have sessions with one router, but it delegates an LSP to one of them. An owner
record per policy names the member with the strongest claim, and the others write nothing for that
policy. A lone daemon has the empty `member_id`, owns everything and keeps no records.
"""

from collections.abc import Collection, Mapping
from enum import IntEnum

from msgspec import Struct

from nmmcp.ted.records import Records, RecordsDraft, RecordTable


class Claim(IntEnum):
    """A stronger claim takes a policy over from a live member."""

    DISCONNECTED = 0
    SESSION = 1
    DELEGATION = 2
    NEW_DELEGATION = 3
    """It is stored as DELEGATION, so it wins over a member whose session only looks alive."""


class Owner(Struct, frozen=True):
    member_id: str
    claim: Claim


OWNERS = RecordTable("lsp_owners", Owner)


class Authority(Struct, frozen=True):
    """One member's view of the cluster, and its claims by policy name."""

    member_id: str = ""
    departed_members: Collection[str] = ()
    expired_members: Collection[str] = ()
    """Those that departed so long ago that their routers have had time to delegate elsewhere."""
    claims: Mapping[str, Claim] = {}

    def may_write(self, records: Records | RecordsDraft, name: str) -> bool:
        owner = self._get_other_owner(records, name)
        if owner is None or owner.member_id in self.departed_members:
            return True
        return self.claims.get(name, Claim.DISCONNECTED) > owner.claim

    def may_release(self, records: Records | RecordsDraft, name: str) -> bool:
        """Return whether the LSP's not being delegated here means that it is delegated nowhere."""
        owner = self._get_other_owner(records, name)
        return owner is None or owner.member_id in self.expired_members

    def has_delegation(self, name: str) -> bool:
        return self.claims.get(name, Claim.DISCONNECTED) >= Claim.DELEGATION

    def is_recorded(self, records: Records | RecordsDraft, name: str) -> bool:
        return not self.member_id or OWNERS.get(records, name) == self._build_owner(name)

    def record_claim(self, records: RecordsDraft, name: str) -> None:
        """Make this member the owner of `name`. Without a claim, delete the owner record."""
        if self.is_recorded(records, name):
            return
        if (owner := self._build_owner(name)) is None:
            OWNERS.delete(records, name)
        else:
            OWNERS.put(records, name, owner)

    def _build_owner(self, name: str) -> Owner | None:
        claim = self.claims.get(name)
        return None if claim is None else Owner(self.member_id, min(claim, Claim.DELEGATION))

    def _get_other_owner(self, records: Records | RecordsDraft, name: str) -> Owner | None:
        owner = OWNERS.get(records, name) if self.member_id else None
        return None if owner is None or owner.member_id == self.member_id else owner


LONE_DAEMON = Authority()
