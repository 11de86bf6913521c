"""Previews of the page's actions, and the check that an action still does what was previewed.

A preview's etag covers its subject and its outcome for every policy, but not the version. So a
change that does not alter the outcome, such as a new delay elsewhere, does not refuse the action.
"""

import heapq
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from hashlib import blake2b
from typing import Annotated, Any, Literal, Required, TypedDict

import msgspec
from msgspec import Struct

from nmmcp.api.meta import describe_option
from nmmcp.api.results import PolicyEvent
from nmmcp.engine.budget import Budget
from nmmcp.errors import ErrorCode, NmmcpError, build_unknown_name_error
from nmmcp.network import fields
from nmmcp.report.page import Markup, render_table, render_tag
from nmmcp.report.plan_tables import format_rate
from nmmcp.ted.maintenance.coverage import find_covered_links
from nmmcp.ted.maintenance.windows import WINDOWS
from nmmcp.ted.state import State
from nmmcpd.core.calls import ClientContext, Job
from nmmcpd.core.preconditions import current_precondition
from nmmcpd.core.service import Service
from nmmcpd.northbound.web import labels
from nmmcpd.northbound.web.operation_panels import format_window_subjects, list_suspect_peers
from nmmcpd.northbound.web.panels import MAX_ROWS, View, render_link_button
from nmmcpd.northbound.web.policy_panels import format_policy_ends, get_event_links

type Result = Mapping[str, Any]


class PreviewOptions(TypedDict, total=False):
    action: Required[
        Annotated[
            Literal["drain", "undrain", "release", "reoptimize", "cancel", "accept"],
            describe_option("what to do; cancel is for a maintenance, accept for a report"),
        ]
    ]
    kind: Annotated[Literal["link", "node", "srlg"], describe_option("what to drain")]
    id: Annotated[str, describe_option("the id or name of the action's subject")]


class ApplyOptions(PreviewOptions, total=False):
    etag: Required[Annotated[str, describe_option("the etag of the preview that was shown")]]
    force: Annotated[bool, describe_option("drain even if a policy is left with no path")]


class _Subject(Struct, frozen=True):
    """What an action applies to."""

    name: str
    notes: Sequence[str] = ()
    links: Sequence[str] = ()
    """The links to mark on the map."""
    revisions: Sequence[object] = ()
    """They make the etag cover changes that the notes do not show."""


class _Action(Struct, frozen=True):
    verb: str
    past_tense: str
    method: str
    options: Mapping[str, Any]
    describe_subject: Callable[[State], _Subject]
    has_dry_run: bool = True


class _Preview(Struct, frozen=True):
    subject: _Subject
    outcome: Result
    etag: str


class Previews:
    def __init__(self, service: Service) -> None:
        self._service = service

    def prepare_preview(
        self, options: Mapping[str, Any], context: ClientContext
    ) -> Callable[[Budget], View]:
        action = self._build_action(options)
        run_preview = self._bind_preview(action, context)

        def render(budget: Budget) -> View:
            state = self._service.state
            preview = run_preview(state, budget)
            is_forced = _needs_force(options, preview)
            label = "Force the drain" if is_forced else action.verb
            label += " the maintenance" * (options["action"] == "cancel")
            return {
                "html": _render_preview(state, action, preview),
                "marked": preview.subject.links,
                "mark_kind": "drain" if options["action"] == "drain" else "undrain",
                "etag": preview.etag,
                "force": is_forced,
                "label": label,
            }

        return render

    def create_apply_job(self, options: Mapping[str, Any], context: ClientContext) -> Job:
        """Return the write, which is refused unless its preview still has `options["etag"]`."""
        action = self._build_action(options)
        run_preview = self._bind_preview(action, context)
        # `check_preview` replaces the write's own check, which would hold the write lock.
        flags = {"detail": True, "force": True} if action.method == "update" else {}
        write = self._bind_call(action.method, {**action.options, **flags}, context)
        passed_previews: list[_Preview] = []

        def check_preview(state: State) -> None:
            preview = run_preview(state, Budget())
            if preview.etag != options["etag"]:
                message = "the state has changed, and the preview that you saw no longer holds"
                raise NmmcpError(message, ErrorCode.CONFLICT)
            if _needs_force(options, preview) and not options["force"]:
                message = "it would leave a policy with no path, and force is not set"
                raise NmmcpError(message, ErrorCode.CONFLICT)
            passed_previews.append(preview)

        def run(budget: Budget) -> View:
            if action.has_dry_run:
                with current_precondition.set(check_preview):
                    result = write(budget)
            else:  # A suspect report is not part of the state that the write lock protects.
                with self._service.lock_suspect_reports():
                    check_preview(self._service.state)
                    result = write(budget)
            return {"text": _format_result(action, passed_previews[-1].subject, result)}

        return Job(run, writes=True)

    def _bind_call(
        self, method: str, options: Mapping[str, Any], context: ClientContext
    ) -> Callable[[Budget], Any]:
        job = self._service.call(method, options, context)
        assert isinstance(job, Job)
        return job.run

    def _bind_preview(
        self, action: _Action, context: ClientContext
    ) -> Callable[[State, Budget], _Preview]:
        dry_run = None
        if action.has_dry_run:
            dry_run = self._bind_call(action.method, {**action.options, "dry_run": True}, context)

        def run_preview(state: State, budget: Budget) -> _Preview:
            try:
                outcome = dry_run(budget) if dry_run else {}
            except NmmcpError as error:  # The user has typed an id, not a list of changes.
                raise NmmcpError(str(error).removeprefix("changes[0]: "), error.code) from None
            subject = action.describe_subject(state)
            return _Preview(subject, outcome, _compute_etag(action, subject, outcome))

        return run_preview

    def _build_action(self, options: Mapping[str, Any]) -> _Action:
        if options["action"] == "accept":
            describe = self._describe_suspect_reports
            return _Action("Accept", "Accepted", "accept_report", {}, describe, has_dry_run=False)
        name = fields.read_name("id", options["id"], 2 * fields.MAX_NAME_LENGTH)
        match options["action"]:
            case "release":
                describe_policy = partial(_describe_policy, name)
                return _Action("Release", "Released", "release", {"name": name}, describe_policy)
            case "reoptimize":
                describe_policy = partial(_describe_policy, name)
                verbs = "Re-optimise", "Re-optimised"
                return _Action(*verbs, "reoptimize", {"name": name}, describe_policy)
            case "cancel":
                describe_window = partial(_describe_window, name)
                verbs = "Cancel", "Cancelled"
                return _Action(*verbs, "cancel_maintenance", {"name": name}, describe_window)
        kind = fields.read_name("kind", options["kind"])
        is_drain = options["action"] == "drain"
        verbs = ("Drain", "Drained") if is_drain else ("Undrain", "Undrained")
        changes = [{"op": f"set_{kind}", "id": name, "drained": is_drain}]
        describe_element = partial(_describe_element, kind, name, is_drain)
        return _Action(*verbs, "update", {"changes": changes}, describe_element)

    def _describe_suspect_reports(self, _: State) -> _Subject:
        # Read first, so that a concurrent report makes the etag stale instead of the notes.
        revisions = self._service.list_report_revisions()
        if not (peers := list_suspect_peers(self._service.list_peers())):
            raise NmmcpError("no report is suspect", ErrorCode.CONFLICT)
        notes = [f"From {peer['protocol']} {peer['address']}: {peer['reason']}." for peer in peers]
        notes.append("Policies on those links would move, or have no path.")
        return _Subject("the suspect report", notes, revisions=revisions)


def _needs_force(options: Mapping[str, Any], preview: _Preview) -> bool:
    may_strand = bool(preview.outcome.get("down") or preview.outcome.get("searching"))
    return may_strand and options["action"] == "drain"


def _describe_element(kind: str, name: str, is_drain: bool, state: State) -> _Subject:
    snapshot = state.snapshot
    network = snapshot.network
    if kind == "node":
        name = network.node_id("id", name)
        link_ids = sorted(snapshot.list_incident_links(name))
        is_drained = network.nodes[name].drained
    else:
        link_ids = network.srlgs.get(fields.read_srlg("id", name), []) if kind == "srlg" else [name]
        # A partly drained SRLG can be both drained and undrained.
        is_drained = (all if is_drain else any)(link in snapshot.drained_links for link in link_ids)
    notes = []
    if is_drained == is_drain:
        notes.append("It is already drained." if is_drain else "It is not drained.")
    return _Subject(labels.format_element(network, kind, name), notes, link_ids)


def _describe_policy(name: str, state: State) -> _Subject:
    policy = state.get_policy(name)
    note = f"It is for {format_policy_ends(state.snapshot.network, policy)}"
    note += f", with {format_rate(policy.bandwidth)}." if policy.bandwidth else "."
    return _Subject(f"policy {name}", [note])


def _describe_window(name: str, state: State) -> _Subject:
    if (window := WINDOWS.get(state.records, name)) is None:
        raise build_unknown_name_error("maintenance", name, WINDOWS.get_rows(state.records))
    subjects = format_window_subjects(state.snapshot.network, window)
    link_ids = sorted(find_covered_links(window, state.snapshot))
    return _Subject(f"maintenance {name}", [f"It is {window.state}, for {subjects}."], link_ids)


def _get_last_events(outcome: Result) -> dict[str, PolicyEvent]:
    return {event["name"]: event for event in outcome.get("events", ())}


def _compute_etag(action: _Action, subject: _Subject, outcome: Result) -> str:
    paths = {
        name: [get_event_links(event), event["standby"]["links"] if "standby" in event else None]
        for name, event in _get_last_events(outcome).items()
    }
    lists = {key: value for key, value in outcome.items() if key not in ("version", "events")}
    content = [action.method, action.options, subject, lists, paths]
    return blake2b(msgspec.json.encode(content, order="sorted"), digest_size=16).hexdigest()


def _format_result(action: _Action, subject: _Subject, result: Result) -> str:
    text = f"{action.past_tense} {subject.name} in version {result['version']}."
    phrases = {"moved": "moved", "down": "left with no path", "degraded": "left degraded"}
    phrases |= {"searching": "still searching", "unprotected": "left with no standby"}
    counts = [f"{len(result[key]):,} {text}" for key, text in phrases.items() if result.get(key)]
    if "moved" in result:
        text += f" Policies: {', '.join(counts) or 'none moved'}."
    return text + "".join(f" Note: {warning}." for warning in result.get("warnings", ()))


def _render_preview(state: State, action: _Action, preview: _Preview) -> Markup:
    outcome = preview.outcome
    badge = render_tag("strong", "Preview", class_="badge unknown")
    notes = [*preview.subject.notes, *(f"Note: {text}." for text in outcome.get("warnings", ()))]
    return render_tag(
        "div",
        render_tag("h3", badge, f" {action.verb} {preview.subject.name}?"),
        (render_tag("p", note) for note in notes),
        _render_outcome(state, outcome) if outcome else "",
        render_tag("p", "Nothing has changed yet."),
    )


def _render_outcome(state: State, outcome: Result) -> list[Markup]:
    summary = f"Policies: {len(outcome['moved']):,} would move"
    summary += f" and {len(outcome.get('down', ())):,} would have no path."
    phrases = {"degraded": "be degraded", "searching": "be searching"}
    phrases |= {"unprotected": "have no standby", "later": "move later"}
    for field, phrase in phrases.items():
        if names := outcome.get(field):
            summary += f" {len(names):,} would {phrase}."
    events = _get_last_events(outcome).values()
    if len(events) > MAX_ROWS:
        summary += f" The first {MAX_ROWS} are listed."
    listed = heapq.nsmallest(
        MAX_ROWS, events, key=lambda event: (bool(get_event_links(event)), event["name"])
    )
    rows = [["policy", "would", "new path"]]
    rows += (_render_event_row(state, outcome, event) for event in listed)
    table = [render_table(rows, text_columns=3)] if listed else []
    return [render_tag("p", summary, class_="refusal" if outcome.get("down") else None), *table]


def _render_event_row(state: State, outcome: Result, event: PolicyEvent) -> list[str]:
    name = event["name"]
    policy = state.policies.get(name)
    links = get_event_links(event)
    effect: str = "move later" if name in outcome.get("later", ()) else "move"
    if event["event"] == "released":
        effect = "end"
    elif not links:
        effect = labels.render_badge("no path")
    elif event["event"] in ("degraded", "segments"):
        effect = "be degraded" if event["event"] == "degraded" else "change SIDs"
    elif event["event"] == "standby":
        effect = "change standby" if "standby" in event else "lose standby"
    elif name in outcome.get("unprotected", ()):
        effect += ", no standby"
    path_text = "a tree" if links else "-"
    if event["path"]:
        path_text = labels.format_nodes(state.snapshot.network, event["path"]["nodes"])
    return [render_link_button(name, links, (policy and policy.links) or ()), effect, path_text]
