"""Reads native JSON, and applies `--map` to its metrics and unknown link fields."""

from collections.abc import Iterable
from functools import reduce
from itertools import batched, chain
from operator import iadd
from types import GenericAlias
from typing import Any

import msgspec

from nmmcp.formats.columns import IGNORE, Column
from nmmcp.formats.dialect import Dialect
from nmmcp.formats.nesting import find_mapped_paths
from nmmcp.formats.parsed_topology import ParsedTopology
from nmmcp.formats.syntax.json_text import count_colons, has_every_key
from nmmcp.formats.topology.column_mapping import LinkTable, transpose_records
from nmmcp.formats.topology.links import read_links
from nmmcp.formats.topology.values import read_objects
from nmmcp.network import fields
from nmmcp.network.batch import Columns
from nmmcp.network.builder import BATCH_SIZE, LINK_FIELDS, NODE_FIELDS, NetworkBuilder
from nmmcp.network.document import FORMAT, read_document

_NATIVE_FORMAT = "native JSON"


def _create_decoder(name: str, field_names: Iterable[str]) -> msgspec.json.Decoder[Any]:
    """Return a decoder of a list of Structs with untyped fields, which are cheaper than dicts."""
    definitions = [(field_name, Any, None) for field_name in sorted(field_names)]
    record_type = msgspec.defstruct(
        name, definitions, forbid_unknown_fields=True, omit_defaults=True, gc=False
    )
    return msgspec.json.Decoder(GenericAlias(list, record_type))


_NODE_DECODER = _create_decoder("NodeRecord", NODE_FIELDS)
_LINK_DECODER = _create_decoder("LinkRecord", LINK_FIELDS)


class _Document(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    """The entries are decoded one batch at a time, which keeps the peak memory low."""

    nodes: list[msgspec.Raw]
    links: list[msgspec.Raw]
    format: str | None = None


def try_read_native_json(text: str) -> ParsedTopology | None:
    """Read `text` quickly, or return None if it is not native JSON or needs a note or an error."""
    builder = NetworkBuilder()
    try:
        document = msgspec.json.decode(text, type=_Document)
        if not document.links or document.format not in (None, FORMAT):
            return None
        colon_count = count_colons(_Document([], [], document.format))
        for entries, decoder, try_add_columns in (
            (document.nodes, _NODE_DECODER, builder.try_add_node_columns),
            (document.links, _LINK_DECODER, builder.try_add_link_columns),
        ):
            for batch in batched(entries, BATCH_SIZE, strict=False):
                records = decoder.decode(msgspec.json.encode(batch))
                columns = _transpose_structs(records)
                if not try_add_columns(columns):
                    return None
                # Encoding is needed only if a string or another nested map has a colon.
                key_count = _count_keys(columns)
                is_complete = key_count == count_colons(batch)
                colon_count += key_count if is_complete else count_colons(records)
    except msgspec.DecodeError, RecursionError:
        return None
    if not has_every_key(text, colon_count):
        return None
    return ParsedTopology(_NATIVE_FORMAT, builder.build())


def _count_keys(columns: Columns) -> int:
    """Return the number of fields, metrics and areas in the validated `columns`."""
    field_count = sum(
        len(column) - (0 if all(column) else column.count(None)) for column in columns.values()
    )
    maps = chain(columns.get("metrics", ()), columns.get("areas", ()))
    return field_count + sum(map(len, filter(None, maps)))


def _transpose_structs(records: list[msgspec.Struct]) -> Columns:
    """Return the columns of the fields that any of `records` has."""
    names = records[0].__struct_fields__
    values: list[Any] = reduce(iadd, map(msgspec.structs.astuple, records), [])
    columns = {name: values[index :: len(names)] for index, name in enumerate(names)}
    absent = [None] * len(records)
    return {name: column for name, column in columns.items() if column != absent}


def read_native_topology(document: object, dialect: Dialect) -> ParsedTopology:
    columns = (
        _apply_mappings(fields.read_mapping("the topology", document), dialect)
        if dialect.mapped_columns
        else []
    )
    match document:
        # An unknown field may be a delay, in which case none is derived from coordinates.
        case {"links": [dict(first), *_]}:
            columns += [Column(name, IGNORE) for name in first if name not in LINK_FIELDS]
    network = read_document(document, consume=True)
    is_versioned = isinstance(document, dict) and "format" in document
    return ParsedTopology(_NATIVE_FORMAT, network, columns, may_be_empty=is_versioned)


def _apply_mappings(document: Any, dialect: Dialect) -> list[Column]:
    links: list[Any] = read_objects("links", document.get("links"))
    names: dict[str, None] = {}
    records = []
    for index, link in enumerate(links):
        metrics: Any = fields.read_mapping(
            f"links[{index}]: metrics", fields.get_or_default(link, "metrics", {})
        )
        link["metrics"] = metrics
        containers = {name: link for name in link if name != "metrics"} | dict.fromkeys(
            metrics, metrics
        )
        names |= dict.fromkeys(containers)
        mapped = [name for name in containers if name.casefold() in dialect.mapped_columns]
        nested = find_mapped_paths(link, dialect)
        names |= dict.fromkeys(nested)
        for path in nested:
            # Drop the mapped metric, or the unknown field that contains the mapped attribute.
            field, _, name = path.partition(".")
            if field == "metrics":
                metrics.pop(name, None)
            elif field not in LINK_FIELDS:
                link.pop(field, None)
        records.append(nested | {name: containers[name].pop(name, None) for name in mapped})
    dialect.validate_mappings(names)
    table = LinkTable(
        transpose_records(records), [f"links[{index}]" for index in range(len(links))], "links"
    )
    mapped_links, columns = read_links(table, dialect, lambda _: None)
    for link, mapped_link in zip(links, mapped_links, strict=True):
        link.update(mapped_link, metrics=link["metrics"] | mapped_link["metrics"])
    return columns
