"""Tactical policies: SR policies that congestion mitigation creates, moves and withdraws.

Each has an explicit segment list, and carries the IGP traffic from its head-end to its endpoint.
It reserves no bandwidth. The transaction that makes its list invalid also withdraws it, so its
traffic returns to the IGP and it never strands a drain.
"""

from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import count

from nmmcp.api.plans import PolicySegment
from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.network.demands import Demand
from nmmcp.network.model import Network
from nmmcp.policies.attributes import PolicyAttributes
from nmmcp.policies.ledger import Cause, Ledger
from nmmcp.policies.model import TACTICAL, TACTICAL_PREFIX, Policy, PolicyPath
from nmmcp.policies.table import PolicyTable
from nmmcp.policies.validation import follow_explicit_list
from nmmcp.routing.snapshot import Snapshot

TACTICAL_COLOR = 1_000_000_000
"""The colour of every tactical policy. It is below the derived colours."""
_PRIORITY = 7


class InvalidListError(NmmcpError):
    def __init__(self, name: str) -> None:
        super().__init__(
            f"the segment list of {format_value(name)} is not valid", ErrorCode.CONFLICT
        )


def format_tactical_name(src: str, dst: str) -> str:
    return f"{TACTICAL_PREFIX}{src}/{dst}"


def choose_tactical_name(
    table: PolicyTable | Ledger, src: str, dst: str, taken_names: Container[str] = ()
) -> str:
    """Return the first name for the pair that is neither a policy's nor in `taken_names`."""
    name = format_tactical_name(src, dst)
    numbers = count(2)
    while name in table.policies or name in taken_names:
        name = f"{format_tactical_name(src, dst)}/{next(numbers)}"
    return name


def iter_path_segments(path: PolicyPath) -> Iterator[PolicySegment]:
    """A path without a segment list has one segment per link."""
    if path.segments is None:
        for link_id in path.links:
            yield {"link": link_id}
    for segment in path.segments or ():
        yield {"link": segment["link"]} if "link" in segment else {"node": segment.get("node", "")}


def find_tactical_lists(
    network: Network, policies: Iterable[Policy], demands: Iterable[Demand]
) -> dict[str, list[PolicySegment]]:
    """Return, by demand id, the intended list of the tactical policy between the demand's ends."""
    lists_by_pair = {
        (policy.request["src"], policy.request["dst"]): list(iter_path_segments(path))
        for policy in policies
        if policy.origin == TACTICAL and (path := policy.primary.intended)
    }
    return {
        demand.id: segments
        for demand in (demands if lists_by_pair else ())
        if (
            segments := lists_by_pair.get(
                (network.find(demand.src), network.find(demand.dst or ""))
            )
        )
    }


def get_forwarding_path(policy: Policy, tracks_installation: bool) -> PolicyPath | None:
    """Return the path that traffic takes: with PCEP, the one that the head-end has reported.

    A report that differs from the intent is only a set of links, so the intended path replaces it.
    """
    installed = policy.primary.installed
    if tracks_installation and (installed is None or installed.segments is not None):
        return installed
    return policy.primary.intended


def build_tactical_policy(
    snapshot: Snapshot, name: str, src: str, dst: str, segments: Sequence[PolicySegment], since: int
) -> Policy:
    """Raise InvalidListError unless `segments` is valid on `snapshot`."""
    request = {
        "src": src,
        "dst": dst,
        "segments": True,
        "explicit_segments": [dict(segment) for segment in segments],
    }
    attributes = PolicyAttributes(color=TACTICAL_COLOR)
    policy = Policy(name, request, _PRIORITY, since, TACTICAL, attributes)
    if (placed := follow_explicit_list(snapshot, policy)) is None:
        raise InvalidListError(name)
    return placed


def put_tactical_policy(
    ledger: Ledger, name: str, src: str, dst: str, segments: Sequence[PolicySegment], cause: str
) -> None:
    """Create or move the tactical policy `name`, or withdraw it if `segments` is empty."""
    old = ledger.policies.get(name)
    if old and old.origin != TACTICAL:
        raise NmmcpError(f"{format_value(name)} is not a tactical policy", ErrorCode.CONFLICT)
    if segments:
        since = old.since if old else ledger.version
        policy = build_tactical_policy(ledger.snapshot, name, src, dst, segments, since)
        ledger.check_candidate_path_is_unique(policy)
        ledger.put(policy, Cause(cause))
    elif old:
        ledger.remove(name, Cause(cause))
