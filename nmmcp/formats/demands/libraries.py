"""Reads the demands of the SNDlib and REPETITA benchmark libraries."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from nmmcp.errors import format_value
from nmmcp.formats.demands import NoDemandsError, TrafficBuilder
from nmmcp.formats.syntax import make_line_error
from nmmcp.formats.syntax.sections import (
    WORD,
    find_meta_value,
    find_stated_unit,
    get_rate_unit,
    parse_repetita,
    parse_sndlib,
    resolve_link_ends,
)
from nmmcp.formats.syntax.xml_tree import Element
from nmmcp.network.demands import Traffic
from nmmcp.network.model import HOPS, Network

_DEMAND_PATTERN = re.compile(rf"{WORD}\s*\(\s*{WORD}\s+{WORD}\s*\)\s*{WORD}\s+{WORD}\s+{WORD}")
_DEMAND_SYNTAX = "ID ( SOURCE TARGET ) ROUTING_UNIT VALUE MAX_PATH_LENGTH"


class _SndlibDemand(NamedTuple):
    line: int
    id: str
    source: str | None
    target: str | None
    value: str | None
    max_hops: str | None


def read_sndlib_native(text: str, mapped_unit: str | None, network: Network) -> Traffic:
    sections = parse_sndlib(text)
    entries = [_parse_demand_line(*line) for line in sections.get("DEMANDS", [])]
    meta = sections.get("META", [])
    time = find_meta_value(meta, "time")
    if time and not entries and not sections.get("LINKS"):
        return _build_empty_interval(time)
    traffic = _build_traffic(entries, find_stated_unit(meta), mapped_unit, network)
    return replace(traffic, stated_time=time)


def read_sndlib_xml(root: Element, mapped_unit: str | None, network: Network) -> Traffic:
    if root.tag not in ("network", "graphml"):
        raise make_line_error(
            root.line, f"the root element is {format_value(root.tag)}, not SNDlib's 'network'"
        )
    entries = [_parse_demand_element(element) for element in root.find_all("demands", "demand")]
    time = root.find_text("meta", "time")
    if time and not entries and not root.find_all("networkStructure", "links", "link"):
        return _build_empty_interval(time)
    traffic = _build_traffic(entries, root.find_text("meta", "unit"), mapped_unit, network)
    return replace(traffic, stated_time=time)


def _build_empty_interval(time: str) -> Traffic:
    """A file of a dynamic trace has a time and no links, and may have no measurements."""
    return Traffic((), ("an SNDlib file has a time but no demands",), stated_time=time)


def _parse_demand_line(line_number: int, line: str) -> _SndlibDemand:
    if not (match := _DEMAND_PATTERN.fullmatch(line)):
        raise make_line_error(line_number, f"expected {_DEMAND_SYNTAX!r}, not {format_value(line)}")
    return _SndlibDemand(line_number, match[1], match[2], match[3], match[5], match[6])


def _parse_demand_element(element: Element) -> _SndlibDemand:
    texts = map(element.find_text, ("source", "target", "demandValue", "maxPathLength"))
    return _SndlibDemand(element.line, element.get_required_attribute("id"), *texts)


def _build_traffic(
    entries: Sequence[_SndlibDemand], stated: str | None, mapped_unit: str | None, network: Network
) -> Traffic:
    """Demands have the unit of the file's capacities, which `mapped_unit` overrides."""
    if not entries:
        raise NoDemandsError
    rate_unit = mapped_unit or get_rate_unit(stated)
    notes = (
        [] if mapped_unit or stated else [f"the file states no unit: took demands as {rate_unit}"]
    )
    builder = TrafficBuilder(network, notes)
    for entry in entries:
        has_hop_limit = entry.max_hops and entry.max_hops.upper() != "UNLIMITED"
        demand = {
            "id": entry.id,
            "src": entry.source,
            "dst": entry.target,
            "bandwidth": f"{entry.value} {rate_unit}" if entry.value else None,
            "bounds": {HOPS: entry.max_hops} if has_hop_limit else None,
        }
        builder.add(demand, f"line {entry.line}")
    return builder.build()


def read_repetita(text: str, mapped_unit: str | None, network: Network) -> Traffic:
    """REPETITA's demands refer to nodes by their index in the .graph file."""
    sections = parse_repetita(text, {"DEMANDS": ("label", "src", "dest", "bw")})
    if "DEMANDS" not in sections:
        raise NoDemandsError
    ids = {str(index): node for index, node in enumerate(network.nodes)}
    unit = mapped_unit or "kbit/s"
    notes = [] if mapped_unit else [f"the demands state no unit: took bw as {unit}"]
    builder = TrafficBuilder(network, notes)
    for line, row in sections["DEMANDS"]:
        ends = resolve_link_ends(row, line, ids)
        builder.add(
            {"id": row["label"], **ends, "bandwidth": f"{row['bw']} {unit}"}, f"line {line}"
        )
    return builder.build()
