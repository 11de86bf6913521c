"""The page's views: HTML fragments that render the result of a call, or a part of the state."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Literal, TypedDict

from nmmcp.api.meta import describe_option
from nmmcp.api.options import EventName, Name, Search, StateFilter
from nmmcp.api.parameters import Options, build_group_parameters
from nmmcp.engine.budget import Budget
from nmmcp.errors import NmmcpError
from nmmcp.network import fields
from nmmcpd.core.calls import ClientContext, Job
from nmmcpd.core.service import Service
from nmmcpd.northbound.web import operation_panels, panels, policy_panels
from nmmcpd.northbound.web.journal_panel import render_journal
from nmmcpd.northbound.web.panels import View
from nmmcpd.northbound.web.previews import ApplyOptions, PreviewOptions, Previews

WRITING_VIEW_NAME = "apply"
VIEW_NAMES = (
    *("route", "pareto", "planes", "policies", "policy", "reservation"),
    *("peers", "maintenance", "journal", "preview", WRITING_VIEW_NAME),
)
TIMEOUT_SECONDS = 2.0

type _Renderer = Callable[[Budget], View]


class _PeersOptions(TypedDict, total=False):
    search: Search


class _PoliciesOptions(_PeersOptions, total=False):
    state: StateFilter
    page: Annotated[int, describe_option("the page number", default=1, ge=1)]


class _PolicyOptions(TypedDict):
    name: Name


class _JournalOptions(TypedDict, total=False):
    name: EventName
    kind: Annotated[
        Literal["policy", "link", "node", "maintenance"], describe_option("only these events")
    ]
    before: Annotated[int, describe_option("only before this time, in microseconds since 1970")]


def read_view_options(declaration: type, options: Options) -> dict[str, Any]:
    """Validate `options` against the TypedDict `declaration`, as those of a call are validated."""
    declared = build_group_parameters(declaration)
    fields.reject_unknown_keys(options, declared)
    return {name: parameter.read_from(options) for name, parameter in declared.items()}


class Views:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._previews = Previews(service)

    def create_job(self, name: str, options: Options, context: ClientContext) -> Job:
        """Validate `options` on the event loop, and return the Job that renders the view `name`."""
        if name == WRITING_VIEW_NAME:
            return self._previews.create_apply_job(
                read_view_options(ApplyOptions, options), context
            )
        render = self._prepare_view(name, options, context)
        return Job(lambda budget: render(budget.limit_to(TIMEOUT_SECONDS)))

    def _prepare_view(self, name: str, options: Options, context: ClientContext) -> _Renderer:
        state = self._service.state
        network = state.snapshot.network
        match name:
            case "route" | "pareto":
                return self._prepare_search(name, options, context)
            case "preview":
                checked = read_view_options(PreviewOptions, options)
                return self._previews.prepare_preview(checked, context)
            case "policies":
                checked = read_view_options(_PoliciesOptions, options)
                return lambda _: policy_panels.render_policies(
                    state, checked["search"] or "", checked["state"], checked["page"]
                )
            case "policy":
                checked = read_view_options(_PolicyOptions, options)
                return partial(policy_panels.render_policy, state, checked["name"])
            case "reservation":
                checked = read_view_options(_PolicyOptions, options)
                return lambda _: policy_panels.render_reservation(state, checked["name"])
            case "peers":
                search = read_view_options(_PeersOptions, options)["search"] or ""
                peers = self._service.list_peers()
                return lambda _: operation_panels.render_peers(network, peers, search)
            case "journal":
                checked = read_view_options(_JournalOptions, options)
                return lambda budget: render_journal(state, budget=budget, **checked)
        fields.reject_unknown_keys(options, ())
        if name == "planes":
            return lambda _: operation_panels.render_plane_choices(network)
        return lambda _: operation_panels.render_maintenance(state)

    def _prepare_search(self, method: str, options: Options, context: ClientContext) -> _Renderer:
        """`options` are those of the method `route` or `pareto`."""
        network = self._service.snapshot.network
        call_options = {**options, "budget_ms": TIMEOUT_SECONDS * 1000}
        result = self._service.call(method, call_options, context)
        if method == "route":
            return lambda budget: panels.render_route(
                network, options, _resolve_result(result, budget)
            )
        if not isinstance(metrics := options.get("metrics"), list) or len(metrics) != 2:
            raise NmmcpError("metrics must be a list of 2 metrics, one for each axis")
        return lambda budget: panels.render_pareto(
            network, options, _resolve_result(result, budget)
        )


def _resolve_result(result: object, budget: Budget) -> Any:
    return result.run(budget) if isinstance(result, Job) else result
