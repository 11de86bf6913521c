"""Reads DIMACS challenge graphs: shortest paths (sp), maximum flow (max) and undirected (edge)."""

from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.formats.dialect import Dialect
from nmmcp.formats.parsed_topology import ParsedTopology
from nmmcp.formats.syntax import make_line_error
from nmmcp.formats.syntax.table import MAX_COLUMNS, Table
from nmmcp.formats.topology.edge_list import (
    build_link_table,
    build_network,
    make_header_predicate,
    read_link_rows,
)
from nmmcp.formats.topology.twins import pair_listed_directions
from nmmcp.network.builder import NetworkBuilder, check_size

SIGNATURE = r"\A(?:[ \t]*+(?:c(?:[ \t].*)?)?\n)*+[ \t]*p[ \t]+[a-z]+[ \t]+\d+[ \t]+\d+[ \t]*$"

# The letter that starts a link's line, and the name of the line's first value.
_LINK_SYNTAX_BY_PROBLEM_TYPE = {
    "sp": ("a", "weight"),
    "max": ("a", "capacity"),
    "edge": ("e", "weight"),
}


def read_dimacs(text: str, dialect: Dialect) -> ParsedTopology:
    tokenized_lines = enumerate(map(str.split, text.lower().split("\n")), 1)
    # An "n" line marks the source or the sink of a flow.
    lines = [
        (line_number, words)
        for line_number, words in tokenized_lines
        if words and words[0] not in ("c", "n")
    ]
    (header_line, (_, problem_type, *counts)), *arcs = lines
    if problem_type not in _LINK_SYNTAX_BY_PROBLEM_TYPE:
        raise make_line_error(
            header_line, f"the DIMACS problem {format_value(problem_type)} is not sp, max or edge"
        )
    letter, metric = _LINK_SYNTAX_BY_PROBLEM_TYPE[problem_type]
    node_count, link_count = (int(count[:18]) for count in counts)
    check_size(node_count, link_count, 0)
    if len(arcs) != link_count:
        hint = "; the file may be truncated" if len(arcs) < link_count else ""
        raise make_line_error(
            header_line, f"'p' announces {link_count} links, but {len(arcs)} follow{hint}"
        )
    builder = NetworkBuilder()
    for node in range(1, node_count + 1):
        builder.add_node({"id": str(node)}, f"line {header_line}")
    make_header_predicate(dialect)
    width = min(max(len(arcs[0][1]) - 1 if arcs else 0, 2), MAX_COLUMNS)
    names = ["src", "dst", metric, *(f"{metric}{index}" for index in range(2, width))]
    headings = list(dialect.headings or names[:width])
    for line_number, words in arcs:
        if words[0] != letter or len(words) != len(headings) + 1:
            expected = " ".join([letter, *headings])
            raise make_line_error(
                line_number,
                f"expected {format_value(expected)}, not {format_value(' '.join(words))}",
            )
        if unknown_ends := [end for end in words[1:3] if end not in builder.nodes]:
            message = f"{format_value(unknown_ends[0])} is not a node's number, 1 to {node_count}"
            raise NmmcpError(message, ErrorCode.UNKNOWN_NODE).at(f"line {line_number}")
    table = Table(
        headings, header_line, [(line_number, words[1:]) for line_number, words in arcs], " ", []
    )
    links_table = build_link_table(table)
    dialect.validate_mappings(links_table.cells)
    links, columns = read_link_rows(table, links_table, dialect, builder)
    for link in links if problem_type == "edge" else ():
        link["duplex"] = True
    pair_listed_directions(links, builder.add_note)
    return ParsedTopology("DIMACS", build_network(links, links_table.locations, builder), columns)
