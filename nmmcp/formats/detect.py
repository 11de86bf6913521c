"""Detects a file's format from its content, and dispatches to that format's reader."""

import re
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto

from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.demands import NoDemandsError, libraries, read_native, table
from nmmcp.formats.demands.mapping import NO_MAP, DemandMap
from nmmcp.formats.demands.series import reject_unit
from nmmcp.formats.dialect import Dialect
from nmmcp.formats.parsed_topology import ParsedTopology
from nmmcp.formats.source import FileContent
from nmmcp.formats.syntax import make_line_error
from nmmcp.formats.syntax.json_text import parse_json
from nmmcp.formats.syntax.xml_tree import parse_xml
from nmmcp.formats.topology import dimacs, make_demands_file_error, pyntm
from nmmcp.formats.topology.edge_list import read_edge_list
from nmmcp.formats.topology.frr import CAPTURE_SIGNATURE, is_frr, read_capture, read_frr
from nmmcp.formats.topology.gml import read_gml
from nmmcp.formats.topology.graphml import read_graphml
from nmmcp.formats.topology.ietf import is_ietf, read_ietf
from nmmcp.formats.topology.native import read_native_topology, try_read_native_json
from nmmcp.formats.topology.netjson import is_netjson, read_netjson
from nmmcp.formats.topology.node_link import is_node_link, read_node_link
from nmmcp.formats.topology.remap import remap_network
from nmmcp.formats.topology.repetita import read_repetita
from nmmcp.formats.topology.sheets import read_workbook
from nmmcp.formats.topology.sndlib import read_sndlib_native, read_sndlib_xml
from nmmcp.network.demands import Traffic
from nmmcp.network.garbage_collection import pause_garbage_collector
from nmmcp.network.model import Network

_SIGNATURE_SEARCH_LENGTH = 65536
_DEFAULT_DIALECT = Dialect()


class Syntax(Enum):
    JSON = auto()
    XML = auto()
    SNDLIB = auto()
    REPETITA = auto()
    GML = auto()
    VTYSH = auto()
    DIMACS = auto()
    PYNTM = auto()
    TABLE = auto()


# Tried in order. A table has no signature, and is the fallback.
_SIGNATURES = {
    Syntax.JSON: r'\A\s*((//|/\*|#).*\n\s*)*+(\{|\[\s*([\[\]{"\d]|\Z))',
    Syntax.XML: r"\A\s*<",
    Syntax.VTYSH: CAPTURE_SIGNATURE,
    Syntax.SNDLIB: r"\A\s*\?SNDlib|^[ \t]*(NODES|LINKS|DEMANDS)[ \t]*\([ \t]*$",
    Syntax.REPETITA: r"^[ \t]*(NODES|DEMANDS)[ \t]+\d+\s*^[ \t]*label\b"
    r"|\A\s*(NODES|DEMANDS)[ \t]+\d+[ \t]*$",
    Syntax.GML: r"(^[ \t]*|[\"\d][ \t]+)graph\s*\[",
    Syntax.DIMACS: dimacs.SIGNATURE,
    Syntax.PYNTM: pyntm.SIGNATURE,
}


def detect_syntax(text: str) -> Syntax:
    for syntax, signature in _SIGNATURES.items():
        if re.search(signature, text[:_SIGNATURE_SEARCH_LENGTH], re.MULTILINE | re.IGNORECASE):
            return syntax
    return Syntax.TABLE


@pause_garbage_collector()
def read_topology_content(
    content: FileContent, dialect: Dialect = _DEFAULT_DIALECT
) -> ParsedTopology:
    """Parse the topology in `content`, a text or a workbook of any supported format."""
    if not isinstance(content, str):
        return read_workbook(content, dialect)
    syntax = detect_syntax(content)
    if syntax in (Syntax.TABLE, Syntax.DIMACS):
        return _TOPOLOGY_READERS[syntax](content, dialect)
    topology = _TOPOLOGY_READERS[syntax](content, replace(dialect, duplex=False))
    if dialect.headings:
        raise NmmcpError(f"--columns is for a table with no header, and this is {topology.format}")
    if not dialect.duplex:
        return topology
    note = "ignored the duplex option, which is for tables: this format gives its own directions"
    network = topology.network
    return replace(topology, network=replace(network, notes=(*network.notes, note)))


def read_topology(text: str, *, duplex: bool = False) -> Network:
    """Return the network in `text`, which may be in any supported format."""
    return read_topology_content(text, Dialect(duplex)).network


def read_traffic(
    content: FileContent,
    network: Network,
    unit_rate: float | None = None,
    demand_map: DemandMap = NO_MAP,
) -> Traffic:
    """Return the demands in `content`, validated against `network`.

    `unit_rate` is the bit/s of a bare 1 in a series.
    """
    if not isinstance(content, str):
        return table.read_sheets(content, network, unit_rate, demand_map)
    if (syntax := detect_syntax(content)) is Syntax.TABLE:
        return table.read_table(content, network, unit_rate, demand_map)
    if (reader := _DEMAND_READERS.get(syntax)) is None:
        raise NoDemandsError
    reject_unit(unit_rate)
    if syntax is not Syntax.JSON:
        demand_map.validate_headings(())
    return reader(content, demand_map, network)


def _read_json(text: str, dialect: Dialect) -> ParsedTopology:
    if not dialect.mapped_columns and (topology := try_read_native_json(text)):
        return topology
    document = parse_json(text)
    if not isinstance(document, dict):
        return read_native_topology(document, dialect)
    for format_name, matches, read in _FIXED_JSON_FORMATS:
        if matches(document):
            return ParsedTopology(format_name, *remap_network(read(document), dialect))
    if is_netjson(document):
        return read_netjson(document, dialect)
    if is_node_link(document, dialect):
        return read_node_link(document, dialect)
    if "demands" in document and "links" not in document:
        raise make_demands_file_error()
    if not document.keys() & {"format", "nodes", "links"}:
        raise NmmcpError('this JSON is not a topology, which has "nodes" and "links"')
    return read_native_topology(document, dialect)


def _read_xml(text: str, dialect: Dialect) -> ParsedTopology:
    root = parse_xml(text)
    if root.tag == "graphml":
        return read_graphml(root, dialect)
    if root.tag == "network":
        return read_sndlib_xml(root, dialect)
    message = (
        f"the root element is {format_value(root.tag)}, "
        "not GraphML's 'graphml' or SNDlib's 'network'"
    )
    raise make_line_error(root.line, message)


def _read_capture(text: str, dialect: Dialect) -> ParsedTopology:
    return ParsedTopology("a capture of FRR", *remap_network(read_capture(text), dialect))


def _require_embedded_demands(topology: ParsedTopology, network: Network) -> Traffic:
    if topology.demand_reader is None:
        raise NoDemandsError
    return topology.demand_reader(network)


def _read_json_demands(text: str, demand_map: DemandMap, network: Network) -> Traffic:
    document = parse_json(text)
    if isinstance(document, dict) and is_node_link(document, _DEFAULT_DIALECT):
        demand_map.validate_headings(())
        topology = read_node_link(document, demand_map.build_unit_dialect())
        return _require_embedded_demands(topology, network)
    return read_native(demand_map.apply_to_document(document), network)


_FIXED_JSON_FORMATS = (
    ("FRR's JSON", is_frr, read_frr),
    ("IETF topology JSON", is_ietf, read_ietf),
)
_TOPOLOGY_READERS: dict[Syntax, Callable[[str, Dialect], ParsedTopology]] = {
    Syntax.JSON: _read_json,
    Syntax.XML: _read_xml,
    Syntax.SNDLIB: read_sndlib_native,
    Syntax.REPETITA: read_repetita,
    Syntax.GML: read_gml,
    Syntax.VTYSH: _read_capture,
    Syntax.DIMACS: dimacs.read_dimacs,
    Syntax.PYNTM: pyntm.read_pyntm,
    Syntax.TABLE: read_edge_list,
}
_DEMAND_READERS: dict[Syntax, Callable[[str, DemandMap, Network], Traffic]] = {
    Syntax.JSON: _read_json_demands,
    Syntax.XML: lambda text, demand_map, network: libraries.read_sndlib_xml(
        parse_xml(text), demand_map.unit, network
    ),
    Syntax.SNDLIB: lambda text, demand_map, network: libraries.read_sndlib_native(
        text, demand_map.unit, network
    ),
    Syntax.REPETITA: lambda text, demand_map, network: libraries.read_repetita(
        text, demand_map.unit, network
    ),
    Syntax.PYNTM: lambda text, demand_map, network: _require_embedded_demands(
        pyntm.read_pyntm(text, demand_map.build_unit_dialect()), network
    ),
}
