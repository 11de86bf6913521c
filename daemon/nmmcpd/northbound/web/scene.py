"""The scene: all that the page shows on and beside the map, for one state and one kind of load."""

import secrets
from collections.abc import Sequence

import msgspec
from msgspec import UNSET, Raw, Struct, UnsetType

from nmmcp.errors import NmmcpError
from nmmcp.network.model import Network
from nmmcp.report.page import Markup
from nmmcp.routing.snapshot import Snapshot
from nmmcp.ted.past_state import PastState
from nmmcp.ted.state import State
from nmmcpd.core.service import Service
from nmmcpd.northbound.web import link_loads, load_panels, traffic_panels
from nmmcpd.northbound.web.geometry import (
    Geometry,
    GeometryBuilder,
    build_empty_geometry,
    compute_etag,
)
from nmmcpd.northbound.web.link_loads import Band, ColourScale, LinkLoads, LoadKind
from nmmcpd.northbound.web.panels import render_plan
from nmmcpd.northbound.web.past_scene import Past, describe_past
from nmmcpd.northbound.web.traffic_panels import TrafficPanels

_encode_json = msgspec.json.Encoder(enc_hook=str).encode  # The hook is for `Markup`.


class Scene(Struct, kw_only=True):
    """The body of /view/scene. `busiest` and `plan` are markup."""

    headline: str
    note: str
    load: LoadKind
    bands: Sequence[Band]
    band_indexes: str
    busiest: str
    map_etag: str
    map: Raw | UnsetType = UNSET
    """Omitted if the page already has the geometry `map_etag`."""
    etag: str = ""
    state_tag: str = ""
    """It changes with the version and the plan, but not with samples."""
    metrics: Sequence[str] = ()
    plan: str = ""
    traffic: TrafficPanels | None = None
    past: Past | None = None


class BuiltScene(Struct, frozen=True):
    scene: Scene
    geometry: Geometry
    loads: LinkLoads

    def encode(self, known_map_etag: str | None) -> bytes:
        if known_map_etag == self.geometry.etag:
            return _encode_json(self.scene)
        geometry = Raw(self.geometry.encoded)
        return _encode_json(msgspec.structs.replace(self.scene, map=geometry))


class SceneBuilder:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._geometries = GeometryBuilder()
        self._instance_id = secrets.token_hex(4)  # A version may recur after a restart.

    def build_live(self, load: LoadKind) -> BuiltScene:
        state = self._service.state
        snapshot = state.snapshot
        plan, plan_error = self._service.get_plan_and_error()
        congestion = self._service.describe_congestion()
        traffic = self._service.traffic
        measurements = traffic.store.get_measurements(state)
        measured = link_loads.collect_measured_loads(
            snapshot.network, measurements, traffic_panels.get_threshold(congestion)
        )
        if load == "measured":
            loads = measured
            summary = load_panels.render_measured_summary(loads, measurements.time)
        elif load == "planned":
            loads = LinkLoads(load, snapshot.network, plan.chosen.loads if plan else {})
            summary = load_panels.render_planned_summary(plan, snapshot.version)
        else:
            loads = link_loads.collect_reserved_loads(state)
            summary = load_panels.render_reserved_summary(loads)
        geometry = self._geometries.build(snapshot.network)
        scene = _build_scene(_format_headline(snapshot), geometry, loads, summary)
        scene.metrics = snapshot.network.metrics
        scene.plan = render_plan(plan, plan_error)
        plan_tag = compute_etag(scene.plan.encode(errors="replace"))
        scene.state_tag = f"{self._instance_id}-{snapshot.version}-{plan_tag}"
        scene.traffic = traffic_panels.render_traffic(
            traffic.list_alerts(), congestion, None if measurements.time is None else measured
        )
        return _finish_scene(scene, geometry, loads)

    def build_past(self, at: str) -> BuiltScene:
        """If the journal does not reach `at`, the scene has a note instead of a map."""
        live_state = self._service.state
        try:
            state = PastState(live_state, at).build_state(live_state.snapshot.settings)
        except NmmcpError as error:
            geometry = build_empty_geometry(f"There is no map of that time: {error}.")
            loads = LinkLoads("reserved", Network(), {})
            scene = _build_scene("", geometry, loads, Markup())
            scene.past = Past("The past: there is no record of that time.")
            return _finish_scene(scene, geometry, loads)
        return self._build_past_scene(state, describe_past(live_state.journal, at, state))

    def _build_past_scene(self, state: State, past: Past) -> BuiltScene:
        geometry = self._geometries.build_past(state.snapshot.network)
        loads = link_loads.collect_reserved_loads(state)
        headline = f"In the past: {_format_headline(state.snapshot)}"
        scene = _build_scene(headline, geometry, loads, load_panels.render_reserved_summary(loads))
        scene.past = past
        return _finish_scene(scene, geometry, loads)


def _build_scene(headline: str, geometry: Geometry, loads: LinkLoads, summary: Markup) -> Scene:
    scale = ColourScale(loads)
    return Scene(
        headline=headline,
        note=geometry.note,
        load=loads.kind,
        bands=scale.bands,
        band_indexes="" if geometry.note else scale.encode_band_indexes(),
        busiest=load_panels.render_busiest(loads, summary),
        map_etag=geometry.etag,
    )


def _finish_scene(scene: Scene, geometry: Geometry, loads: LinkLoads) -> BuiltScene:
    scene.etag = compute_etag(_encode_json(scene))
    return BuiltScene(scene, geometry, loads)


def _format_headline(snapshot: Snapshot) -> str:
    network = snapshot.network
    nodes = network.nodes.values()
    node_text = _format_counts(
        f"{len(nodes):,} nodes",
        down=sum(not node.up for node in nodes),
        drained=sum(node.drained for node in nodes),
    )
    link_text = _format_counts(
        f"{len(network.links):,} links",
        down=sum(not network.is_link_up(link) for link in network.links.values()),
        drained=len(snapshot.drained_links),
    )
    return f"{node_text}, {link_text}, version {snapshot.version}"


def _format_counts(total: str, **counts: int) -> str:
    parts = [f"{count:,} {label}" for label, count in counts.items() if count]
    return f"{total} ({', '.join(parts)})" if parts else total
