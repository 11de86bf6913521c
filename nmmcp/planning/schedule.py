"""The periods of a plan over time, and the reader of nmmcp-schedule/1 documents."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from nmmcp.api.plans import PlannedPeriod
from nmmcp.errors import ErrorCode, NmmcpError, build_unknown_name_error, format_value
from nmmcp.formats.source import prefix_errors_with_path, read_text
from nmmcp.formats.syntax.json_text import parse_json
from nmmcp.network import fields
from nmmcp.network.demands import MAX_PERIODS
from nmmcp.network.model import Network

SCHEDULE_FORMAT = "nmmcp-schedule/1"


class Period(msgspec.Struct, frozen=True):
    """The state of the network, and the change budget, in one period of a plan.

    `links_down` are directed links that are out of the IGP. `links_drained` stay in the IGP, but
    no policy may cross them. `max_changes` limits the segment changes since the previous period,
    or in the first period since the policies in place. `start` is a time or another label.
    """

    links_down: tuple[str, ...] = ()
    links_drained: tuple[str, ...] = ()
    max_changes: int | None = None
    start: str | None = None


Schedule = Mapping[str, Any] | Sequence[Period | Mapping[str, Any]]


def read_schedule(schedule: object, network: Network) -> tuple[Period, ...]:
    """Validate a schedule document, or a list of `Period` objects or maps, against `network`."""
    if isinstance(schedule, Mapping):
        if (name := schedule.get("format", SCHEDULE_FORMAT)) != SCHEDULE_FORMAT:
            raise NmmcpError(f"format must be '{SCHEDULE_FORMAT}', not {format_value(name)}")
        fields.reject_unknown_keys(schedule, ("format", "periods"), "field")
        schedule = schedule.get("periods")
    fields.require_order("periods", schedule)
    periods = []
    for index, entry in enumerate(fields.read_collection("periods", schedule, MAX_PERIODS)):
        try:
            periods.append(read_period(entry, network))
        except NmmcpError as error:
            raise error.at(f"periods[{index}]") from None
    if not periods:
        raise NmmcpError("periods is empty")
    return tuple(periods)


def load_schedule(
    path: str | os.PathLike[str], network: Network, *, encoding: str | None = None
) -> tuple[Period, ...]:
    with prefix_errors_with_path(path):
        text = read_text(path, encoding)
        return read_schedule(parse_json(text), network)


def build_periods(
    network: Network, schedule: Schedule | None, period_count: int, labels: Sequence[str] = ()
) -> tuple[Period, ...]:
    """Return the periods to plan, or none if there is no `schedule` and `period_count` is 0.

    `period_count` and `labels` are the demands'. A period without a `start` takes its label.
    """
    try:
        periods = (
            (Period(),) * period_count if schedule is None else read_schedule(schedule, network)
        )
        if period_count and len(periods) != period_count:
            raise NmmcpError(
                f"periods has length {len(periods)}, "
                f"but the demands' bandwidth lists have length {period_count}"
            )
    except NmmcpError as error:
        raise error.at("schedule") from None
    if len(labels) != len(periods):
        return periods
    return tuple(
        msgspec.structs.replace(period, start=period.start or label)
        for period, label in zip(periods, labels, strict=True)
    )


def copy_schedule_fields(period: Period, planned_period: PlannedPeriod) -> None:
    """Record `period` in `planned_period`, so that a saved plan can be studied on its own."""
    if period.start is not None:
        planned_period["start"] = period.start
    if period.links_down:
        planned_period["links_down"] = list(period.links_down)
    if period.links_drained:
        planned_period["links_drained"] = list(period.links_drained)
    if period.max_changes is not None:
        planned_period["max_changes"] = period.max_changes


def read_period(entry: object, network: Network) -> Period:
    if isinstance(entry, Period):
        entry = msgspec.structs.asdict(entry)
    values = fields.read_mapping("a period", entry)
    fields.reject_unknown_keys(values, Period.__struct_fields__, "field")
    max_changes = values.get("max_changes")
    start = values.get("start")
    return Period(
        links_down=_read_link_ids("links_down", values, network),
        links_drained=_read_link_ids("links_drained", values, network),
        max_changes=None
        if max_changes is None
        else fields.read_integer("max_changes", max_changes),
        start=None if start is None else fields.read_name("start", start),
    )


def _read_link_ids(field: str, values: Mapping[str, Any], network: Network) -> tuple[str, ...]:
    entries = fields.get_or_default(values, field, ())
    link_ids = fields.read_distinct_items(field, entries, fields.read_name)
    for link_id in link_ids:
        if link_id not in network.links:
            raise build_unknown_name_error(
                "link", link_id, network.links, ErrorCode.UNKNOWN_LINK
            ).at(field)
    return link_ids
