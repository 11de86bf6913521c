"""Reads a series from a directory that has one demand file for each period, as SNDlib's have."""

import os
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.formats.demands.series import SparseSeriesBuilder
from nmmcp.formats.notes import format_names
from nmmcp.network.demands import MAX_PERIODS, Traffic, count_periods, encode_demand
from nmmcp.network.model import Network

_DOCUMENT_NAME_PATTERN = r"(?i)(readme|licen[cs]e|copying|source|thumbs|desktop)(\.\w+)?"
# SNDlib's dynamic traces have names such as demandMatrix-abilene-zhang-5min-20040301-0000.xml.
_SNDLIB_TIME_PATTERN = r"(?<![0-9])([0-9]{4})([01][0-9])([0-3][0-9])-([0-2][0-9])([0-5][0-9])$"


def read_directory(
    directory: str | os.PathLike[str], network: Network, read_file: Callable[[Path], Traffic]
) -> Traffic:
    """The labels are the times that the files state, if all differ, or else the files' names."""
    paths, skipped = _list_files(directory)
    builder = SparseSeriesBuilder(network)
    notes = {f"skipped {format_names(skipped)}": None} if skipped else {}
    stated_times = []
    for path in paths:
        try:
            traffic = read_file(path)
            if count_periods(traffic.demands):
                raise NmmcpError("the file is a series; each file must have one period")
            _add_period(builder, path.name, traffic)
        except NmmcpError as error:
            raise error.at(format_value(path.name)) from None
        notes |= dict.fromkeys(traffic.notes)
        stated_times.append(traffic.stated_time or "")
    builder.traffic_builder.notes += notes
    return builder.build(_build_labels(paths, stated_times))


def _list_files(directory: str | os.PathLike[str]) -> tuple[list[Path], list[str]]:
    """Return the demand files in natural order, and the names of the entries that were skipped."""
    try:
        entries = [
            entry for entry in os.scandir(os.fsdecode(directory)) if not entry.name.startswith(".")
        ]
    except OSError as error:
        raise NmmcpError(f"cannot read the directory: {error.strerror}") from None
    paths = []
    skipped = []
    for entry in sorted(entries, key=lambda entry: _get_natural_sort_key(entry.name)):
        if entry.is_dir() or re.fullmatch(_DOCUMENT_NAME_PATTERN, entry.name):
            skipped.append(entry.name)
        else:
            paths.append(Path(entry.path))
    if not paths:
        raise NmmcpError("the directory has no demand files")
    if len(paths) > MAX_PERIODS:
        raise NmmcpError(f"the directory has more than {MAX_PERIODS:,} files", ErrorCode.TOO_LARGE)
    return paths, skipped


def _get_natural_sort_key(name: str) -> list[str | int]:
    return [
        int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", name))
    ]


def _build_labels(paths: list[Path], stated_times: list[str]) -> list[str]:
    has_times = len(set(stated_times) - {""}) == len(paths)
    names_by_label: dict[str, str] = {}
    for path, stated_time in zip(paths, stated_times, strict=True):
        label = stated_time if has_times else re.sub(r"(\.[A-Za-z]+)?(\.gz)?$", "", path.name)
        if time := re.search(_SNDLIB_TIME_PATTERN, label):
            label = time.expand(r"\1-\2-\3T\4:\5")
        if (other := names_by_label.setdefault(label, path.name)) != path.name:
            raise NmmcpError(
                f"{format_value(other)} and {format_value(path.name)} both give the period "
                f"{format_value(label)}; remove one"
            )
    return list(names_by_label)


def _add_period(builder: SparseSeriesBuilder, label: str, traffic: Traffic) -> None:
    """Match the demands to those of other files by their fields, since ids may be row numbers."""
    builder.add_period(label)
    occurrence_counts: Counter[object] = Counter()
    for demand in traffic.demands:
        identity = (
            demand.src,
            demand.dst,
            demand.dsts,
            demand.service,
            demand.priority,
            demand.max_paths,
            *demand.bounds.items(),
        )
        occurrence_counts[identity] += 1
        key = identity, occurrence_counts[identity]
        if not builder.has_demand(key):
            builder.add_demand(key, encode_demand(demand), format_value(demand.id))
        builder.set_value(key, label, demand.bandwidth)
