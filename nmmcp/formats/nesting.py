"""Reads attributes that are nested in other attributes. `--map` names them by a dotted path."""

from collections.abc import Callable, Mapping

from nmmcp.errors import format_value
from nmmcp.formats.dialect import Dialect, format_map_flag
from nmmcp.formats.syntax.gml_tree import Block

_NESTED_TYPES = frozenset({dict, Block})
# The keys under which graph libraries and NetJSON keep all of an element's attributes.
_CONTAINER_KEYS = ("data", "properties", "attributes", "attrs", "attr_dict", "metrics")


def has_nested_attributes(attributes: Mapping[str, object]) -> bool:
    return not _NESTED_TYPES.isdisjoint(map(type, attributes.values()))


def flatten_attributes(attributes: Mapping[str, object], dialect: Dialect) -> Mapping[str, object]:
    """Add the paths that `dialect` maps, and replace a container such as `data` by its members."""
    if not has_nested_attributes(attributes):
        return attributes
    mapped = find_mapped_paths(attributes, dialect)
    flat = dict(attributes)
    for key in _CONTAINER_KEYS:
        if type(flat.get(key)) in _NESTED_TYPES and not dialect.get_mapped_column(key):
            for name, value in _get_members(flat.pop(key)).items():
                if f"{key}.{name}" not in mapped:
                    flat.setdefault(name, value)
    return {
        name: value
        for name, value in flat.items()
        if not (type(value) in _NESTED_TYPES and _has_mapped_member(name, dialect))
    } | mapped


def find_mapped_paths(attributes: Mapping[str, object], dialect: Dialect) -> dict[str, object]:
    """Return the nested values that `dialect` maps, by their path in the file's spelling."""
    values_by_path: dict[str, object] = {}

    def visit(prefix: str, members: Mapping[str, object]) -> None:
        for name, value in members.items():
            path = prefix + name
            if prefix and dialect.get_mapped_column(path):
                values_by_path[path] = value
            elif type(value) in _NESTED_TYPES and _has_mapped_member(path, dialect):
                visit(f"{path}.", _get_members(value))

    if dialect.mapped_columns:
        visit("", attributes)
    return values_by_path


def report_nested_attributes(
    cells: Mapping[str, Mapping[int, object]], add_note: Callable[[str], None]
) -> None:
    """Add a note on how to read each attribute in `cells` that has nested values."""
    for heading, column_cells in cells.items():
        members = _get_members(next(iter(column_cells.values()), None))
        # GML editors keep an edge's colour and width under "graphics".
        if members and not heading.lower().endswith("graphics"):
            flag = format_map_flag(f"{heading}.{next(iter(members))}", "FIELD")
            add_note(f"to read an attribute in {format_value(heading)}, name it as in {flag}")


def _has_mapped_member(path: str, dialect: Dialect) -> bool:
    prefix = f"{path.casefold()}."
    return any(key.startswith(prefix) for key in dialect.mapped_columns)


def _get_members(value: object) -> dict[str, object]:
    if isinstance(value, Block):
        return dict(value.entries)
    return {str(name): member for name, member in value.items()} if isinstance(value, dict) else {}
