"""The web page's static files, and the routes of its map."""

import asyncio
from functools import partial
from importlib.resources import files
from time import monotonic
from typing import Annotated, Any, Literal, TypedDict

from aiohttp import web

from nmmcp.api.meta import describe_option
from nmmcp.report.page import STYLE
from nmmcp.ted.journal.times import Time, parse_position
from nmmcpd.core.service import Service
from nmmcpd.northbound.web import load_panels, traffic_panels
from nmmcpd.northbound.web.link_loads import LinkLoads, LoadKind
from nmmcpd.northbound.web.routes import Route
from nmmcpd.northbound.web.scene import BuiltScene, SceneBuilder
from nmmcpd.northbound.web.scene_cache import SceneCache
from nmmcpd.northbound.web.views import read_view_options
from nmmcpd.northbound.web.wire import VIEW_PREFIX

_CONTENT_TYPES = {
    "html": "text/html",
    "css": "text/css",
    "js": "text/javascript",
    "svg": "image/svg+xml",
}
# Samples become stale without any event, so a scene with samples is rebuilt at this interval.
_STALENESS_CHECK_SECONDS = 5


class _SceneSelection(TypedDict, total=False):
    load: Annotated[LoadKind, describe_option("which load colours the links")]
    at: Annotated[str, describe_option("a past version or time")]


class _SceneOptions(_SceneSelection, total=False):
    etag: Annotated[str, describe_option("the etag of the scene that the page already has")]
    map_etag: Annotated[str, describe_option("the etag of the geometry that the page already has")]


class _ElementOptions(_SceneSelection):
    kind: Annotated[Literal["node", "link"], describe_option("what to describe")]
    id: Annotated[str, describe_option("its id")]
    detail: Annotated[Literal["tooltip", "panel"], describe_option("where it is shown")]


def list_page_routes(service: Service) -> list[Route]:
    texts = {
        file.name: file.read_text("utf-8")
        for file in (files("nmmcpd.northbound.web") / "static").iterdir()
        if file.name.rpartition(".")[2] in _CONTENT_TYPES
    }
    texts["report.css"] = STYLE
    file_routes = [
        Route("/" + name.removesuffix("index.html"), partial(_serve_file, name, text))
        for name, text in texts.items()
    ]
    views = _MapViews(service)
    return [
        *file_routes,
        Route(VIEW_PREFIX + "scene", views.serve_scene),
        Route(VIEW_PREFIX + "element", views.serve_element),
    ]


async def _serve_file(name: str, text: str, *_: object) -> web.Response:
    return web.Response(text=text, content_type=_CONTENT_TYPES[name.rpartition(".")[2]])


class _MapViews:
    def __init__(self, service: Service) -> None:
        self._service = service
        builder = SceneBuilder(service)
        self._live_scenes = SceneCache(builder.build_live, self._get_live_revision)
        self._past_scenes = SceneCache(builder.build_past, self._get_past_revision)

    async def serve_scene(self, request: web.BaseRequest, _: object) -> web.Response:
        options = read_view_options(_SceneOptions, request.query)
        built = await self._get_scene(options)
        if options["etag"] == built.scene.etag:
            return web.Response(status=204)
        return web.Response(body=built.encode(options["map_etag"]), content_type="application/json")

    async def serve_element(self, request: web.BaseRequest, _: object) -> web.Response:
        """Describe a node or a link with the loads of the cached scene, as the map shows them."""
        options = read_view_options(_ElementOptions, request.query)
        loads = (await self._get_scene(options)).loads
        if options["detail"] == "tooltip":
            text = load_panels.format_link_tooltip(loads, options["id"])
            return web.json_response({"text": text})
        html = await asyncio.to_thread(self._render_element, loads, options)
        return web.json_response({"html": html})

    def _render_element(self, loads: LinkLoads, options: dict[str, Any]) -> str:
        if options["kind"] == "node":
            return load_panels.render_node(loads, options["id"])
        link = loads.network.links.get(options["id"])
        chart = ""
        if link and options["at"] is None:
            history = self._service.traffic.store.get_link_history(link.id)
            congestion = self._service.describe_congestion()
            chart = traffic_panels.render_link_history(link, history, congestion)
        return load_panels.render_link(loads, options["id"], chart)

    async def _get_scene(self, options: dict[str, Any]) -> BuiltScene:
        if options["at"] is not None:
            parse_position("at", options["at"])
            return await self._past_scenes.get_scene(options["at"])
        default: LoadKind = "measured" if self._service.traffic.store.revision else "reserved"
        return await self._live_scenes.get_scene(options["load"] or default)

    def _get_live_revision(self, _: LoadKind) -> object:
        plan, error = self._service.get_plan_and_error()
        traffic = self._service.traffic
        return (
            self._service.snapshot.version,
            plan and plan.finished_at,
            error,
            self._service.describe_congestion(),
            traffic.list_alerts(),
            traffic.store.revision,
            traffic.store.revision and monotonic() // _STALENESS_CHECK_SECONDS,
        )

    def _get_past_revision(self, at: str) -> int | None:
        """A past scene no longer changes once the journal has a later entry."""
        state = self._service.state
        position = parse_position("at", at)
        if isinstance(position, Time):
            newest = state.journal.newest
            is_final = newest is not None and newest.time_us > position.microseconds
        else:
            is_final = state.snapshot.version > position
        return None if is_final else state.snapshot.version
