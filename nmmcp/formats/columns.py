"""Maps a column heading or attribute name to a field or metric, with an optional unit."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.syntax import make_line_error
from nmmcp.formats.syntax.numerals import NumberNormalizer
from nmmcp.network.units import RATE_QUANTITIES, TIME_QUANTITIES, parse_quantity

END_FIELDS = ("src", "dst")
FLAG_FIELDS = ("duplex", "up", "drained")
LIST_FIELDS = ("groups", "srlgs")
NON_NUMERIC_FIELDS = (*END_FIELDS, "id", "twin", *FLAG_FIELDS, *LIST_FIELDS)
COORDINATE_FIELDS = ("lat", "lon")
QUANTITIES_WITH_UNITS = (*TIME_QUANTITIES, *RATE_QUANTITIES, "loss")
IGNORE = "ignore"
LENGTH_METRICS = ("dist", "distance", "length")
FRACTION = "fraction"
CIRCUIT_ID_HEADINGS = ("circuitid", "cid", "cableid")
FREE_TEXT_HEADINGS = (
    "",
    "name",
    "label",
    "description",
    "comment",
    "comments",
    "note",
    "notes",
    "remarks",
    "key",
)
MISSING_VALUE_MARKERS = ("-", "n/a", "#n/a", "na", "nan", "null", "none")


class Confidence(IntEnum):
    """The confidence in a column's mapping. If two columns map to one field, the higher wins."""

    LIKELY = 0
    USUAL = 1
    EXACT = 2
    MAPPED = 3


@dataclass(frozen=True)
class Column:
    """A mapped column. `name` is a field, a metric or IGNORE. `unit` applies to bare numbers."""

    heading: str
    name: str
    unit: str = ""
    confidence: Confidence = Confidence.EXACT
    is_assumed: bool = False
    """Whether `unit` is a default, stated by neither the file nor the user."""


# Aliases are written as `normalize_heading` returns them.
_USUAL_ALIASES = {
    "src": "source from origin srcnode sourcenode fromnode srcid sourceid",
    "dst": "target to dest destination dstnode targetnode tonode destinationnode dstid targetid",
    "id": "linkid edgeid",
    "duplex": "bidirectional",
    "up": "enabled",
    "groups": "group admingroup admingroups",
    "srlgs": "srlg srlgid srlgids",
    "capacity": "bandwidth bw speed linkspeed linkspeedraw linkcapacity linkbandwidth maxbandwidth",
    "delay": "linkdelay",
    "loss": "packetloss lossrate",
    "igp": "igpmetric igpcost igpweight",
    "te": "temetric",
}
_LIKELY_ALIASES = {
    "src": "nodea aend anode sitea asite routera devicea node1 localnode startnode sourcerouter"
    " sidea aside sideadevice",
    "dst": "nodez nodeb zend bend znode bnode sitez siteb zsite routerz routerb devicez deviceb"
    " node2 remotenode endnode destnode destinationrouter sidez sideb zside bside sidebdevice",
    "duplex": "direction directed undirected oneway type edgetype",
    "up": "status state linkstatus linkstate operstatus operstate adminstatus adminstate"
    " operationalstatus operationalstate active inservice down disabled failed shutdown",
    "capacity": "cap maxbw linkbw maxcapacity datarate bitrate linerate linkrate ifspeed portspeed"
    " reservablebandwidth maxreservablebandwidth commitrate committedrate cir"
    " committedinformationrate committedbandwidth circuitspeed circuitbandwidth interfacespeed",
    "latency": "linklatency propagationdelay propdelay onewaydelay onewaylatency",
    "jitter": "delayvariation",
    "loss": "linkloss packetlossrate",
}
_NAMES_BY_ALIAS = {
    **{
        alias: (name, Confidence.LIKELY)
        for name, words in _LIKELY_ALIASES.items()
        for alias in words.split()
    },
    **{
        alias: (name, Confidence.USUAL)
        for name, words in _USUAL_ALIASES.items()
        for alias in words.split()
    },
    **{name: (name, Confidence.EXACT) for name in (*_USUAL_ALIASES, "jitter")},
    **{name: (name, Confidence.LIKELY) for name in ("twin", "drained")},
    "latency": ("latency", Confidence.USUAL),
}
KNOWN_NAMES = frozenset(name for name, _ in _NAMES_BY_ALIAS.values())
_UNIT_WORDS = {
    **dict.fromkeys(("percent", "pct"), "%"),
    **dict.fromkeys(("fraction", "ratio"), FRACTION),
    "nanoseconds": "ns",
    "microseconds": "us",
    "milliseconds": "ms",
    "millis": "ms",
    "seconds": "s",
}
_BRACKETED_UNIT = r"([^(\[]+)[(\[](?:in )?([^)\]]*)[)\]]"
_SUFFIX_SEPARATOR = r"[\s_-]in[\s_-]|[\s_/-]|(?=%)|(?<=[a-z])(?=[A-Z])"


def normalize_heading(heading: str) -> str:
    """Return `heading` in lower case, without whitespace, hyphens or underscores."""
    return re.sub(r"[\s_-]", "", heading.lower())


def read_heading(heading: str) -> Column:
    text = _clean_heading(heading)
    if known := _NAMES_BY_ALIAS.get(normalize_heading(text)):
        name, confidence = known
        return Column(heading, name, "", confidence)
    if bracketed := re.fullmatch(_BRACKETED_UNIT, text):
        stem = bracketed[1].strip()
        unit = normalize_unit(bracketed[2])
        name, confidence = _NAMES_BY_ALIAS.get(
            normalize_heading(stem), (stem.lower(), Confidence.EXACT)
        )
        if confidence is Confidence.LIKELY and not _is_unit(name, unit):
            name = stem.lower()
        return Column(heading, name, unit, confidence)
    # A suffix must be a unit: "delay_ms" is delay, but "delay_max" is another metric.
    for stem, unit in _list_suffix_splits(text):
        if known := _NAMES_BY_ALIAS.get(normalize_heading(stem)):
            name, confidence = known
            if _is_unit(name, unit):
                return Column(heading, name, unit, confidence)
    return Column(heading, text.lower())


def find_heading_unit(heading: str, name: str) -> str:
    """Return the unit of `name` that ends `heading`, as in "RTT (ms)" or "rtt_ms", or else ""."""
    bracketed = re.fullmatch(_BRACKETED_UNIT, text := _clean_heading(heading))
    units = (
        [normalize_unit(bracketed[2])]
        if bracketed
        else [unit for _, unit in _list_suffix_splits(text)]
    )
    return next((unit for unit in units if _is_unit(name, unit)), "")


def may_be_delay(heading: str) -> bool:
    text = heading.lower()
    is_time = re.search(r"delay|latenc|(?<![a-z])(rtt|owd)|^lat[\s_(]+[num]?s", text)
    return is_time is not None and "variation" not in text


def may_be_capacity(heading: str) -> bool:
    pattern = r"bandwidth|capacit|throughput|(?<![a-z])(bw(?!d)|[kmgt](bps|bit))"
    return re.search(pattern, heading.lower()) is not None


def may_be_igp_metric(heading: str) -> bool:
    pattern = r"(ospf|isis)(v[23])?(cost|metric|weight)?|metric"
    return re.fullmatch(pattern, normalize_heading(heading)) is not None


def check_unit(column: Column) -> None:
    if column.name in QUANTITIES_WITH_UNITS:
        try:
            parse_quantity(column.name, append_unit(1, column))
        except NmmcpError as error:
            raise NmmcpError(f"the unit in {format_value(column.heading)}: {error}") from None


def check_column(column: Column, previous_columns: Iterable[Column], line: int) -> None:
    """Raise an error if `column` has an invalid unit, or the name of one of `previous_columns`."""
    for other in previous_columns:
        if other.name == column.name:
            headings = f"{format_value(other.heading)} and {format_value(column.heading)}"
            raise make_line_error(
                line, f"the columns {headings} both give {column.name}; rename one"
            )
    try:
        check_unit(column)
    except NmmcpError as error:
        raise error.at(f"line {line}") from None


def normalize_quantity_cell(cell: str, column: Column, normalizer: NumberNormalizer) -> str:
    """Return `cell` as text for `parse_quantity`, with the unit of `column` if it has none."""
    try:
        number = normalizer.normalize(cell)
    except NmmcpError as error:
        raise error.at(column.name) from None
    return append_unit(number, column) if number[-1:] in "0123456789." else number


def append_unit(number: object, column: Column) -> str:
    is_fraction = (column.name, column.unit) == ("loss", FRACTION)
    takes_unit = column.unit and column.name in QUANTITIES_WITH_UNITS and not is_fraction
    return f"{number} {column.unit}" if takes_unit else str(number)


def normalize_unit(unit: str) -> str:
    return _UNIT_WORDS.get(unit.strip().lower(), unit.strip())


def _clean_heading(heading: str) -> str:
    return unicodedata.normalize("NFKC", heading).lstrip("# ")


def _list_suffix_splits(text: str) -> list[tuple[str, str]]:
    """Return each way to split `text` into a stem and a candidate unit."""
    separators = re.finditer(_SUFFIX_SEPARATOR, text[:40])
    return [
        (text[: separator.start()], normalize_unit(text[separator.end() :]))
        for separator in separators
    ]


def _is_unit(name: str, unit: str) -> bool:
    try:
        # Compare in lower case, so that "MBps" matches here and is later rejected as bytes.
        check_unit(Column("", "delay" if name == "latency" else name, unit.lower()))
    except NmmcpError:
        return False
    return name in (*QUANTITIES_WITH_UNITS, "latency")
