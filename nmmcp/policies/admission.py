"""Finds the paths for a new or changed policy, and builds the answer to the call."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, cast

from msgspec.structs import replace

from nmmcp.api.parameters import get_parameters
from nmmcp.api.results import Answer, TreeAnswer
from nmmcp.engine.budget import Budget
from nmmcp.errors import ErrorCode, NmmcpError, build_unknown_name_error, format_value
from nmmcp.network import fields
from nmmcp.policies.attributes import (
    AUTO_BANDWIDTH_OPTIONS,
    SR_POLICY_OPTIONS,
    PolicyAttributes,
    copy_with_adjusted_bandwidth,
    read_attributes,
    read_initial_bandwidth,
)
from nmmcp.policies.ledger import Ledger
from nmmcp.policies.listing import describe_path, describe_standby, describe_tree
from nmmcp.policies.model import TACTICAL, Links, Policy, PolicyPath
from nmmcp.policies.placer import Move, Placer, is_disjoint_from_group
from nmmcp.policies.table import PolicyTable
from nmmcp.policies.validation import (
    encode_missing_lists,
    get_footprint,
    keep_as_degraded,
    validate_path,
)
from nmmcp.routing.explain import add_warnings
from nmmcp.routing.objective import iter_ranked_requests, list_default_objectives
from nmmcp.routing.p2mp.answer import build_tree_if_valid, solve_tree_request
from nmmcp.routing.p2mp.request import TreeRequest, read_tree_request
from nmmcp.routing.request import (
    POLICY_REQUEST_OPTIONS,
    SINGLE_PATH_OPTIONS,
    Request,
    read_request,
    require_exact,
)
from nmmcp.routing.route import build_existing_path_answer, find_route
from nmmcp.routing.snapshot import Snapshot
from nmmcp.routing.widest import compute_bottleneck_bandwidth, set_path_bandwidth

_POLICY_OPTIONS = ("name", "priority", *PolicyAttributes._fields)
_ENDPOINT_OPTIONS = ("dst", "dsts", "egress_peer")


class Proposal(NamedTuple):
    answer: Answer
    move: Move | None = None
    """None if the call changes nothing."""


class _ParsedPolicy(NamedTuple):
    policy: Policy
    """It has no paths."""
    request: Request
    tree_request: TreeRequest | None


def propose_reservation(
    table: PolicyTable, options: Mapping[str, Any], budget: Budget, hint: Links | None = None
) -> Proposal:
    """Answer `reserve`. `hint` is a path from an earlier version, used if the search times out."""
    current = table.policies.get(fields.read_name("name", options.get("name")))
    links = None
    if "links" in options:
        links = get_parameters("reserve")["links"].read_from(options)
        options = {key: value for key, value in options.items() if key != "links"}
    parsed = _parse_policy(table.snapshot, options, current)
    if current is None:
        fields.reject_blank_name("name", parsed.policy.name)
        ledger = Ledger(table)
        ledger.check_candidate_path_is_unique(parsed.policy)
        if links is not None:
            return _propose_on_links(ledger, parsed, tuple(links))
        return _propose(ledger, parsed, budget, hint)
    if links is not None and (tuple(links) != current.links or current.violations):
        message = f"{format_value(current.name)} is reserved for another path; use another name"
        raise NmmcpError(message, ErrorCode.CONFLICT)
    if current.attributes.auto_bandwidth and parsed.policy.attributes == current.attributes:
        options = copy_with_adjusted_bandwidth(options, current.attributes, current.bandwidth)
        parsed = _parse_policy(table.snapshot, options, current)
    if not _has_same_request(table.snapshot, current, parsed.policy):
        raise NmmcpError(
            f"{format_value(current.name)} is reserved for another request; "
            "change it with update_policy, or release it",
            ErrorCode.CONFLICT,
        )
    if current.links is not None and not current.violations:
        return Proposal(_describe_move(Ledger(table), parsed, Move(current)))
    parsed = parsed._replace(policy=current.copy_with_paths(None))
    return _propose(Ledger(table), parsed, budget, hint, may_lack_standby=True)


def _propose_on_links(ledger: Ledger, parsed: _ParsedPolicy, links: Links) -> Proposal:
    policy, known_links = parsed.policy, ledger.snapshot.network.links
    for option in ("dsts", "explicit_segments", "group", "standby", "preempt"):
        if policy.request.get(option) or getattr(policy.attributes, option, None):
            raise NmmcpError(f"links cannot go with {option}")
    for link in links:
        if link not in known_links:
            error = build_unknown_name_error("link", link, known_links, ErrorCode.UNKNOWN_LINK)
            raise error.at("links")
    ledger.check_claims(policy)
    placed = keep_first_valid_path(ledger, policy, [PolicyPath(links)], may_degrade=False)
    if placed.links is None:
        message = f"that path does not meet the request at version {ledger.snapshot.version}"
        raise NmmcpError(message, ErrorCode.CONFLICT)
    return Proposal(_describe_move(ledger, parsed, Move(placed)), Move(placed))


def propose_for_stored(table: PolicyTable, policy: Policy, budget: Budget) -> Proposal:
    """Search for a stored policy that has no path within its bounds."""
    policy = policy.copy_with_paths(None)
    snapshot = policy.get_view(table.snapshot)
    return _propose(Ledger(table), _bind_requests(snapshot, policy), budget, None, True)


def propose_update(
    table: PolicyTable, changes: Mapping[str, Any], budget: Budget, hint: Links | None = None
) -> Proposal:
    """Answer `update_policy`. The policy keeps its paths if they meet the changed request."""
    current = table.get_policy(changes.get("name"))
    if current.origin == TACTICAL:
        message = "is a tactical policy; release it, and reserve a policy with another name"
        raise NmmcpError(f"{format_value(current.name)} {message}", ErrorCode.CONFLICT)
    if current.origin:
        message = f"{format_value(current.name)} has the origin {current.origin}; change it there"
        raise NmmcpError(message, ErrorCode.CONFLICT)
    return _propose_change(table, current, changes, budget, hint)


def propose_resize(
    table: PolicyTable, options: Mapping[str, Any], budget: Budget, hint: Links | None = None
) -> Proposal:
    """Like `propose_update` with a `name` and `bandwidth`, for any origin. It never pre-empts."""
    current = table.get_policy(options["name"])
    attributes = current.attributes
    if not attributes.auto_bandwidth:
        raise NmmcpError("it no longer has auto_bandwidth", ErrorCode.CONFLICT)
    proposal = _propose_change(table, current, {**options, "preempt": False}, budget, hint)
    if proposal.move is None:
        return proposal
    placed = replace(proposal.move.placed, origin=current.origin, attributes=attributes)
    return Proposal(proposal.answer, proposal.move._replace(placed=placed))


def _propose_change(
    table: PolicyTable,
    current: Policy,
    changes: Mapping[str, Any],
    budget: Budget,
    hint: Links | None,
) -> Proposal:
    parsed = _parse_policy(table.snapshot, _merge_options(current, changes), current)
    policy = replace(parsed.policy, since=current.since)
    if policy.request["src"] == current.request["src"] and not policy.is_tree:
        policy = replace(policy, head_end=current.head_end)
    is_unchanged = _has_same_request(table.snapshot, current, policy)
    if is_unchanged and current.links is not None and not current.violations:
        return Proposal(_describe_move(Ledger(table), parsed, Move(current)))
    ledger = Ledger(table)
    ledger.remove(current.name)  # Its own bandwidth and group membership are not in its way.
    ledger.check_claims(policy)
    if _get_identity(policy) != _get_identity(current):  # A stored duplicate may still be edited.
        ledger.check_candidate_path_is_unique(policy)
    kept = keep_paths_of(ledger, policy, current)
    if kept.violations:
        proposal = _propose(ledger, parsed._replace(policy=policy), budget, hint)
        if proposal.move or not _is_still_degraded(current, kept):
            return proposal
        answer = _describe_move(ledger, parsed, Move(kept))
        answer["warnings"] = [f"its path still exceeds the bound on {', '.join(kept.violations)}"]
        return Proposal(answer, None if is_unchanged else Move(kept))
    if not kept.needs_path:
        return Proposal(_describe_move(ledger, parsed, Move(kept)), Move(kept))
    return _propose(ledger, parsed._replace(policy=kept), budget, hint)


def keep_paths_of(ledger: Ledger, policy: Policy, previous: Policy) -> Policy:
    """Return `policy` on those paths of `previous` that suit it, if its objective is the same.

    `ledger` must not have `previous`.
    """
    objective_options = ("minimize", "maximize", "flex_algorithm", *SINGLE_PATH_OPTIONS)
    if any(policy.request.get(key) != previous.request.get(key) for key in objective_options):
        return policy
    policy = keep_first_valid_path(ledger, policy, [previous.primary.intended])
    primary, standby = policy.primary.intended, previous.standby.intended
    if policy.violations or not (primary and standby and policy.attributes.standby):
        return policy
    snapshot = ledger.snapshot
    standby = replace(standby, bandwidth=policy.bandwidth)
    primary_footprint = get_footprint(snapshot, policy, primary.links)
    if primary_footprint.find_conflicts(get_footprint(snapshot, policy, standby.links)):
        return policy
    return policy.copy_with_paths(primary, validate_path(snapshot, policy, standby, True))


def keep_first_valid_path(
    ledger: Ledger, policy: Policy, paths: Iterable[PolicyPath | None], may_degrade: bool = True
) -> Policy:
    """Return `policy` on the first path that is valid, fits and is disjoint from its group.

    With `may_degrade`, a path that only exceeds a bound is the second choice. If there is no
    path, return `policy` unchanged. `ledger` must hold nothing for it.
    """
    snapshot = ledger.snapshot
    disjoint_paths = [
        replace(path, bandwidth=policy.bandwidth)
        for path in filter(None, paths)
        if is_disjoint_from_group(ledger, policy, path.links)
    ]
    for path in disjoint_paths:
        if valid := validate_path(snapshot, policy, path, with_bandwidth=True):
            return policy.copy_with_paths(valid)
    for path in disjoint_paths if may_degrade else ():
        if degraded := keep_as_degraded(snapshot, policy, path, with_bandwidth=True):
            return degraded
    return policy


def fit_request(request: Request, attributes: PolicyAttributes) -> None:
    """Add to `request` what `attributes` imply, and refuse what they exclude."""
    request.segments |= attributes.is_sr_policy
    for attribute in ("group", "standby", "preempt"):
        if getattr(attributes, attribute):
            require_exact(request, attribute)
    if request.maximizes_bandwidth:
        attributes.check_allows_maximize()
    if request.avoidance_options or request.has_unordered_via:
        option = next(iter(request.avoidance_options), "via_order")
        if attributes.disjoint_by:
            raise NmmcpError(
                f"{option} cannot go with {'group' if attributes.group else 'standby'}"
            )
        if request.is_explicit:
            raise NmmcpError(f"{option} cannot go with explicit_segments, which are used as given")
    is_srv6 = request.dataplane == "srv6"
    if attributes.binding_sid and isinstance(attributes.binding_sid, str) != is_srv6:
        expected = "an IPv6 address" if is_srv6 else "a label"
        raise NmmcpError(f"binding_sid must be {expected}, since dataplane is {request.dataplane}")
    if request.is_explicit:
        _check_allows_explicit_list(request, attributes)
    # Traffic on an ECMP branch would use unreserved bandwidth, or break disjointness.
    is_pinned = (
        bool(attributes.disjoint_by)
        or request.maximizes_bandwidth
        or "bandwidth" in request.constraints
    )
    request.single_branch |= request.segments and is_pinned


def _check_allows_explicit_list(request: Request, attributes: PolicyAttributes) -> None:
    """Refuse the options that need a choice of paths, or of SIDs."""
    choices = {
        "standby": attributes.standby,
        "reoptimize": attributes.reoptimize,
        "maximize": request.maximizes_bandwidth,
        'flex_algorithm "any"': request.flex_algorithm == "any",
    }
    for option, is_given in choices.items():
        if is_given:
            raise NmmcpError(f"{option} cannot go with explicit_segments, which are used as given")


def _get_identity(policy: Policy) -> object:
    """Return a comparable value with all that tells its candidate paths from other policies'."""
    attributes = policy.attributes
    ends = policy.request["src"], policy.endpoint
    return ends, attributes.color, attributes.preference, bool(attributes.standby)


def _is_still_degraded(current: Policy, changed: Policy) -> bool:
    """Return whether `changed` violates only bounds that `current` had, and already violated."""
    return not changed.attributes.strict and all(
        metric in current.violations
        and current.request.get(option, {}).get(metric)
        == changed.request.get(option, {}).get(metric)
        for metric in changed.violations
        for option in ("bounds", "at_least")
    )


def _merge_options(current: Policy, changes: Mapping[str, Any]) -> dict[str, Any]:
    options = {**current.request, **current.attributes.to_options(), "priority": current.priority}
    declared = get_parameters("update_policy")
    unset_options = declared["unset"].read_from(changes) or ()
    for option in unset_options:
        if option not in get_parameters("reserve") or option in ("name", "src", *_ENDPOINT_OPTIONS):
            raise build_unknown_name_error(
                "option to unset", option, options.keys() - {"src", *_ENDPOINT_OPTIONS}
            ).at("unset")
        options.pop(option, None)
        if option == "group":
            options.pop("by", None)
    if "auto_bandwidth" in unset_options or changes.get("auto_bandwidth") is False:
        options = {
            key: value for key, value in options.items() if key not in AUTO_BANDWIDTH_OPTIONS
        }
    given = {key: value for key, value in changes.items() if value is not None and key != "unset"}
    if not given.keys().isdisjoint(_ENDPOINT_OPTIONS):
        options = {key: value for key, value in options.items() if key not in _ENDPOINT_OPTIONS}
    options |= given
    if options.get("auto_bandwidth") and "bandwidth" not in given:
        attributes = read_attributes(
            options, get_parameters("reserve")["priority"].read_from(options)
        )
        options["bandwidth"] = attributes.clamp_bandwidth(options.get("bandwidth", 0.0))
    return options


def _parse_policy(
    snapshot: Snapshot, options: Mapping[str, Any], current: Policy | None
) -> _ParsedPolicy:
    tree_request = None
    is_stored = current is not None  # It may exclude what has since left the network.
    priority = get_parameters("reserve")["priority"].read_from(options)
    if options.get("auto_bandwidth"):
        options = {**options, "bandwidth": read_initial_bandwidth(options, priority)}
    if options.get("dsts") is not None:
        if options.get("minimize") is None:
            default = list_default_objectives(snapshot)[-1]
            options = {
                **options,
                "minimize": (current and current.request.get("minimize")) or default,
            }
        tree_request = read_tree_request(
            snapshot, options, extra_options=_POLICY_OPTIONS, is_stored=is_stored
        )
        request = tree_request.common
    else:
        is_sr_policy = any(options.get(option) is not None for option in SR_POLICY_OPTIONS)
        if is_sr_policy and not options.get("segments"):  # It decides which groups a link is in.
            options = {**options, "segments": True}
        also = (*_POLICY_OPTIONS, "dsts", *POLICY_REQUEST_OPTIONS)
        request = read_request(snapshot, options, extra_options=also, is_stored=is_stored)
    attributes = read_attributes(options, priority, is_tree=bool(tree_request))
    fit_request(request, attributes)
    canonical = (tree_request or request).to_canonical_options(snapshot)
    policy = Policy(options["name"], canonical, priority, snapshot.version + 1, None, attributes)
    return _ParsedPolicy(policy, request, tree_request)


def _has_same_request(snapshot: Snapshot, current: Policy, policy: Policy) -> bool:
    if (current.priority, current.attributes) != (policy.priority, policy.attributes):
        return False
    if current.request == policy.request:
        return True
    with suppress(NmmcpError):  # The stored request may use a node id that has become an alias.
        current = replace(current, head_end=None)
        build = current.build_tree_request if current.is_tree else current.build_request
        return build(snapshot, with_bandwidth=True).to_canonical_options(snapshot) == policy.request
    return False


def _propose(
    ledger: Ledger,
    parsed: _ParsedPolicy,
    outer_budget: Budget,
    hint: Links | None,
    may_lack_standby: bool = False,
) -> Proposal:
    policy, attributes = parsed.policy, parsed.policy.attributes
    snapshot = policy.get_view(ledger.build_snapshot_without([policy.name]))
    if snapshot is not ledger.before.snapshot or policy.head_end:  # A request reads its snapshot.
        given_request = parsed.request
        parsed = _bind_requests(snapshot, policy)
        parsed.request.budget_seconds = given_request.budget_seconds
        parsed.request.detail = given_request.detail
    if parsed.tree_request:
        return _propose_tree(snapshot, policy, parsed.tree_request, outer_budget, hint)
    budget = outer_budget.limit_to(parsed.request.budget_seconds)
    if attributes.group or attributes.binding_sid:
        ledger.check_claims(policy)
    answer = _find_default_route(snapshot, parsed.request, budget)
    needs_preemption = answer["status"] == "infeasible" and attributes.preempt and policy.bandwidth
    if attributes.disjoint_by or needs_preemption:
        return _propose_among_others(ledger, parsed, answer, budget, may_lack_standby)
    if answer["status"] == "found":
        if attributes.preempt:
            answer["preempted"] = []
        path = PolicyPath(tuple(answer["path"]["links"]), policy.bandwidth)
        path = path.copy_with_segments(answer["path"].get("segments"))
        return Proposal(answer, Move(policy.copy_with_paths(path)))
    if hint is not None and answer["status"] == "unknown":
        hinted = keep_first_valid_path(ledger, policy, [PolicyPath(hint)], may_degrade=False)
        if hinted.links is not None:
            return Proposal(_describe_move(ledger, parsed, Move(hinted)), Move(hinted))
    return Proposal(answer)


def _bind_requests(snapshot: Snapshot, policy: Policy) -> _ParsedPolicy:
    tree_request = policy.build_tree_request(snapshot, True) if policy.is_tree else None
    request = tree_request.common if tree_request else policy.build_request(snapshot, True)
    return _ParsedPolicy(policy, request, tree_request)


def _find_default_route(snapshot: Snapshot, request: Request, budget: Budget) -> Answer:
    """Answer `request` as `route` would, preferring the least total of the default metric."""
    if request.query.objectives:
        return find_route(snapshot, request, budget)
    for ranked_request in iter_ranked_requests(snapshot, request):
        answer = find_route(snapshot, ranked_request, budget)
        if answer["status"] == "found":
            if not request.ranks_paths:
                answer.pop("optimal")
            if answer.pop("left_out", None):  # The default objective deserves no warning.
                del answer["warnings"]
                add_warnings(snapshot, request, answer)
            return answer
    return answer if answer["status"] == "unknown" else find_route(snapshot, request, budget)


def _propose_among_others(
    ledger: Ledger, parsed: _ParsedPolicy, alone: Answer, budget: Budget, may_lack_standby: bool
) -> Proposal:
    """`alone` is the answer for the policy without its group, its standby and pre-emption."""
    placer, attributes = Placer(ledger, budget), parsed.policy.attributes
    if move := placer.find_move(parsed.policy, may_lack_standby):
        move = move._replace(placed=encode_missing_lists(ledger.snapshot, move.placed))
        answer = _describe_move(ledger, parsed, move)
        answer["stage"] = "search"
        if alone.get("optimal") and alone["path"]["links"] == answer["path"]["links"]:
            answer["optimal"] = True
        add_warnings(ledger.snapshot, parsed.request, answer)
        return Proposal(answer, move)
    if not placer.is_proved:
        reason = "the search ended early; give it a larger budget_ms"
        return Proposal(
            Answer(
                status="unknown",
                version=alone["version"],
                stage="search",
                reason_code="timeout",
                reason=reason,
            )
        )
    if "path" in alone:
        kinds = " and ".join(attributes.disjoint_by)
        alone["status"] = "infeasible"
        alone["nearest"] = alone.pop("path")
        alone.pop("optimal", None)
        alone["conflict"] = ["group" if attributes.group else "standby"]
        group = format_value(attributes.group)
        alone["reason_code"] = "not_disjoint"
        alone["reason"] = (
            f"no {kinds}-disjoint paths serve it and the rest of the group {group}"
            if attributes.group
            else f"no two {kinds}-disjoint paths meet the constraints"
        )
    return Proposal(alone)


def _propose_tree(
    snapshot: Snapshot,
    policy: Policy,
    request: TreeRequest,
    budget: Budget,
    hint: Sequence[str] | None,
) -> Proposal:
    # `hint` was found with the whole budget, so it is better than a short search.
    if hint and (tree := build_tree_if_valid(snapshot, request, hint)):
        answer = TreeAnswer(status="found", version=snapshot.version, tree=tree, optimal=False)
    else:
        answer = solve_tree_request(snapshot, request, budget)
    move = Move(policy.copy_with_links(answer["tree"]["links"])) if "tree" in answer else None
    return Proposal(cast(Answer, {**answer, "stage": "search"}), move)


def _describe_move(ledger: Ledger, parsed: _ParsedPolicy, move: Move) -> Answer:
    """Return the answer for paths that are valid, but are not known to be the best."""
    snapshot, request, policy = ledger.snapshot, parsed.request, move.placed
    path = policy.primary.intended
    assert path is not None
    if tree := policy.is_tree and describe_tree(snapshot, policy, request.detail):
        version = snapshot.version
        return Answer(status="found", version=version, tree=tree, optimal=False, stage="primary")
    answer = build_existing_path_answer(
        snapshot, request, describe_path(snapshot, policy, path, request.detail)
    )
    if request.maximizes_bandwidth:
        emptied = ledger.build_snapshot_without([policy.name])
        numbers = [emptied.link_numbers[link] for link in path.links]
        set_path_bandwidth(answer["path"], compute_bottleneck_bandwidth(emptied, numbers))
    if policy.attributes.standby:
        answer["standby"] = describe_standby(snapshot, policy, request.detail)
    if policy.attributes.preempt:
        answer["preempted"] = sorted(move.preempted)
    if policy.attributes.group:
        answer["moved"] = sorted(member.name for member in move.members)
    return answer
