"""Converts a proposal to the result of `mitigate_congestion`."""

from collections.abc import Iterable, Mapping
from hashlib import sha256

import msgspec

from nmmcp.api.congestion import Mitigation, TacticalChange
from nmmcp.policies.table import PolicyTable
from nmmcp.ted.tactical import choose_tactical_name
from nmmcp.traffic.decisions import NodePair, PolicyChange
from nmmcpd.congestion.protocol import Proposal

_ID_LENGTH = 12


def assign_names(table: PolicyTable, changes: Iterable[PolicyChange]) -> dict[NodePair, str]:
    """Return the name of the policy for each changed pair."""
    names: dict[NodePair, str] = {}
    for change in changes:
        name = change.name or choose_tactical_name(table, change.src, change.dst, names.values())
        names[change.src, change.dst] = name
    return names


def describe_change(change: PolicyChange, names: Mapping[NodePair, str]) -> TacticalChange:
    description: TacticalChange = {
        "action": change.action.value,
        "name": names[change.src, change.dst],
        "src": change.src,
        "dst": change.dst,
        "segments": list(change.segments),
        "rate": float(change.rate),
        "reason": change.reason.value,
        "link": change.link,
    }
    if change.outage is not None:
        description["maintenance"] = change.outage
    return description


def describe_proposal(
    proposal: Proposal, names: Mapping[NodePair, str], version: int
) -> Mitigation:
    changes = [describe_change(change, names) for change in proposal.changes]
    identity = sorted(
        msgspec.json.encode([change["name"], change["segments"]]) for change in changes
    )

    def list_names(action: str) -> list[str]:
        return [change["name"] for change in changes if change["action"] == action]

    result: Mitigation = {
        "version": version,
        "recommendation": sha256(b"".join(identity)).hexdigest()[:_ID_LENGTH],
        "added": list_names("add"),
        "moved": list_names("move"),
        "removed": list_names("remove"),
        "changes": changes,
        "initial_max_utilisation": proposal.initial_max_utilisation,
        "max_utilisation": proposal.max_utilisation,
        "predicted_utilisations": dict(proposal.predicted_utilisations),
        "congested_links": list(proposal.congested_links),
    }
    if proposal.unattributed_links:
        result["unattributed_links"] = list(proposal.unattributed_links)
    return result
