"""Parsers that the readers share: flags, lists and coordinates in text, and JSON objects."""

import math
import re
from collections.abc import Mapping, Sequence
from ipaddress import ip_address
from typing import Any

from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.columns import MISSING_VALUE_MARKERS, normalize_heading
from nmmcp.formats.notes import format_names
from nmmcp.network import fields
from nmmcp.network.builder import MAX_LINKS, NetworkBuilder

_FLAGS = {
    **dict.fromkeys(("true", "t", "yes", "y", "on", "1", "1.0", "up"), True),
    **dict.fromkeys(("false", "f", "no", "n", "off", "0", "0.0", "down"), False),
}
_STATES = {
    **dict.fromkeys(("active", "enabled", "inservice", "operational", "online", "live"), True),
    **dict.fromkeys(("ok", "connected", "working", "up/up"), True),
    **dict.fromkeys(("inactive", "disabled", "outofservice", "oos", "offline", "failed"), False),
    **dict.fromkeys(("admindown", "administrativelydown", "shutdown", "lowerlayerdown"), False),
    **dict.fromkeys(("maintenance", "decommissioned", "notconnected", "disconnected"), False),
    **dict.fromkeys(("up/down", "down/down"), False),
    **dict.fromkeys(("provisioning", "deprovisioning", "decommissioning", "staged"), False),
}
PLANNED_STATES = ("planned", "planning", "future", "proposed", "underconstruction")
_DIRECTIONS = {
    **dict.fromkeys(("undirected", "mutual", "both", "bidirectional", "bidir", "bi"), True),
    **dict.fromkeys(("twoway", "duplex", "full", "fullduplex"), True),
    **dict.fromkeys(("directed", "unidirectional", "uni", "oneway", "simplex", "forward"), False),
}
_NEGATED_HEADINGS = ("directed", "oneway", "down", "disabled", "failed", "shutdown")


def is_missing(value: object) -> bool:
    return value.lower() in MISSING_VALUE_MARKERS if isinstance(value, str) else is_nan(value)


def is_nan(value: object) -> bool:
    return isinstance(value, float) and math.isnan(value)


def parse_up_state(heading: str, value: object) -> bool | None:
    """Return whether `value` means up under the normalised `heading`, or None if unrecognised."""
    return _parse_boolean_word(heading, value, _STATES)


def is_in_service(status: object, heading: str = "") -> bool:
    """Return False if `status` is a word for down or for planned. An unknown word is up."""
    is_planned = normalize_heading(str(status)) in PLANNED_STATES
    return parse_up_state(heading, status) is not False and not is_planned


def parse_duplex(heading: str, value: object) -> bool | None:
    """Return whether `value` means duplex under `heading`, or None if it is unrecognised."""
    if heading in ("type", "edgetype", "direction"):
        return _DIRECTIONS.get(normalize_heading(str(value)))
    return _parse_boolean_word(heading, value, _DIRECTIONS)


def _parse_boolean_word(heading: str, value: object, words: Mapping[str, bool]) -> bool | None:
    word = normalize_heading(str(value))
    if word in _FLAGS and word not in ("up", "down"):
        return _FLAGS[word] != (heading in _NEGATED_HEADINGS)
    return words.get(word, _FLAGS.get(word))


def parse_flag(field: str, value: object) -> bool:
    try:
        return _FLAGS[str(value).strip().lower()]
    except KeyError:
        raise NmmcpError(f"{field} must be true or false, not {format_value(value)}") from None


def format_id(value: object) -> str:
    """Return `value` as an id. pandas writes the integers of a column with gaps as floats."""
    return str(int(value) if type(value) is float and value.is_integer() else value)


def parse_name_list(value: object) -> list[object]:
    """Return the groups or SRLGs in `value`: a list, a text such as "red;blue", or a number."""
    if isinstance(value, str):
        return re.findall(r"[^\s,;|]+", value)
    entries = value if isinstance(value, list | tuple | set | frozenset) else [value]
    return [str(entry) if type(entry) is int else entry for entry in entries]


def parse_point(x: str | None, y: str | None, location: str) -> tuple[float, float]:
    try:
        return parse_coordinate("x", x), parse_coordinate("y", y)
    except NmmcpError as error:
        raise error.at(location) from None


def parse_coordinate(field: str, text: str | None) -> float:
    try:
        if text is not None and math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    message = (
        "is missing" if text is None else f"must be a number such as 13.4, not {format_value(text)}"
    )
    raise NmmcpError(f"{field} {message}")


type JsonObject = Mapping[str, Any]


def read_objects(field: str, value: object) -> list[JsonObject]:
    """Return the JSON objects in the list `value`. A single object counts as a list of one."""
    if value is None:
        return []
    entries = (
        [value] if isinstance(value, dict) else fields.read_collection(field, value, MAX_LINKS)
    )
    return [fields.read_mapping(f"{field}[{index}]", entry) for index, entry in enumerate(entries)]


def filter_ip_addresses(names: Sequence[object]) -> list[str]:
    """Return the canonical form of each of `names` that is an IP address."""
    addresses = []
    for name in names:
        try:
            addresses.append(str(ip_address(str(name))))
        except ValueError:
            continue
    return addresses


def select_largest_network(
    names: Sequence[str], link_counts: Sequence[int], builder: NetworkBuilder
) -> int:
    """Return the index of the network with the most links.

    A file's networks are layers or alternative views, so they are not merged.
    """
    if not names:
        raise NmmcpError("the file holds no network")
    selected_index = link_counts.index(max(link_counts))
    if others := [name for index, name in enumerate(names) if index != selected_index]:
        builder.add_note(
            f"the file holds {len(names)} networks: read {format_value(names[selected_index])}, "
            f"the first with the most links, and left out {format_names(others)}"
        )
    return selected_index


def report_omitted_links(locations: Sequence[str], reason: str, builder: NetworkBuilder) -> None:
    if locations:
        builder.add_note(f"left out {len(locations)} link(s) {reason} (first at {locations[0]})")
