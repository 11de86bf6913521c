"""The record of a maintenance window, and the validation of a new one."""

from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import Annotated

import msgspec

from nmmcp.errors import ErrorCode, NmmcpError, build_unknown_name_error, format_value
from nmmcp.network.fields import reject_blank_name
from nmmcp.network.model import Network
from nmmcp.network.planes import Srlg
from nmmcp.ted.records import RecordTable

MAX_WINDOWS = 10_000
MAX_START_DELAY = timedelta(minutes=5)
"""A `start` that is this recent counts as now, to allow for clock skew and typing."""

type ZonedTime = Annotated[datetime, msgspec.Meta(tz=True)]


class WindowState(StrEnum):
    SCHEDULED = "scheduled"
    ACTIVE = "active"


class Window(msgspec.Struct, frozen=True, kw_only=True):
    """Covers the times from `start` up to but not including `end`. Both are in UTC."""

    name: str
    links: tuple[str, ...]
    nodes: tuple[str, ...]
    srlgs: tuple[Srlg, ...]
    start: ZonedTime
    end: ZonedTime | None
    force: bool
    state: WindowState = WindowState.SCHEDULED
    blocked_by: tuple[str, ...] = ()
    """The policies that it would strand, if that has kept it from starting on time."""

    def copy_as_active(self) -> Window:
        return msgspec.structs.replace(self, state=WindowState.ACTIVE, blocked_by=())

    def has_ended(self, time: datetime) -> bool:
        return self.end is not None and self.end <= time

    def is_due_to_start(self, time: datetime) -> bool:
        is_scheduled = self.state is WindowState.SCHEDULED
        return is_scheduled and self.start <= time and not self.has_ended(time)

    def overlaps(self, other: Window) -> bool:
        return not self.has_ended(other.start) and not other.has_ended(self.start)


WINDOWS = RecordTable("maintenance", Window)


def get_utc_time() -> datetime:
    return datetime.now(UTC)


def format_time(time: datetime) -> str:
    return time.isoformat().replace("+00:00", "Z")


def parse_time(field: str, text: str) -> datetime:
    example = "such as 2031-03-01T02:00:00Z or 2031-03-01T03:00:00+01:00"
    try:
        time = msgspec.convert(text, datetime)
        if time.tzinfo is None:
            raise NmmcpError(f"{field} {format_value(text)} has no time zone; give one, {example}")
        return time.astimezone(UTC)
    except msgspec.ValidationError, OverflowError:
        raise NmmcpError(
            f"{field} must be an RFC 3339 time, {example}, not {format_value(text)}"
        ) from None


def build_window(
    network: Network,
    now: datetime,
    *,
    name: str,
    links: Collection[str] | None,
    nodes: Collection[str] | None,
    srlgs: Collection[Srlg] | None,
    start: str | None,
    end: str | None,
    force: bool | None,
) -> Window:
    """Validate the options of `schedule_maintenance` against `network` and the time `now`."""
    reject_blank_name("name", name)
    if not (links or nodes or srlgs):
        raise NmmcpError("a maintenance needs at least one entry in links, nodes or srlgs")
    for link_id in links or ():
        if link_id not in network.links:
            raise build_unknown_name_error(
                "link", link_id, network.links, ErrorCode.UNKNOWN_LINK
            ).at("links")
    for srlg in srlgs or ():
        if srlg not in network.srlgs:
            raise build_unknown_name_error("SRLG", srlg, map(str, network.srlgs)).at("srlgs")
    current_time = now.replace(microsecond=0)
    start_time = current_time if start is None else parse_time("start", start)
    end_time = None if end is None else parse_time("end", end)
    if start is not None and end_time is not None and end_time <= start_time:
        raise NmmcpError(f"end {format_value(end)} must be after start {format_value(start)}")
    in_the_past = f"is in the past; the time is {format_time(current_time)}"
    if end_time is not None and end_time <= now:
        raise NmmcpError(f"end {format_value(end)} {in_the_past}")
    if start_time < now - MAX_START_DELAY:
        raise NmmcpError(f"start {format_value(start)} {in_the_past}; omit start to begin now")
    return Window(
        name=name,
        links=tuple(links or ()),
        nodes=tuple(dict.fromkeys(network.node_id("nodes", node) for node in nodes or ())),
        srlgs=tuple(srlgs or ()),
        start=start_time,
        end=end_time,
        force=bool(force),
    )
