"""The latest events of each current policy, which `history` returns. They never expire."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from nmmcp.policies.events import PathEvent

MAX_HISTORY_LENGTH = 20

type Histories = Mapping[str, tuple[PathEvent, ...]]


def iterate_events(histories: Histories) -> Iterator[PathEvent]:
    """Yield the events by policy name, so that equal histories give equal backups."""
    return (event for name in sorted(histories) for event in histories[name])


def read_histories(stored: Iterable[Sequence[Any]]) -> Histories:
    """Read events that have been through JSON, in which each policy's oldest is first."""
    histories: dict[str, tuple[PathEvent, ...]] = {}
    for row in stored:
        event = PathEvent(*row)
        histories[event.name] = (*histories.get(event.name, ()), event)
    return histories


def merge_histories(local: Histories, restored: Histories) -> Histories:
    """Return each policy's latest events from both sources, without repeats."""
    merged = dict(local.items())
    for name, restored_events in restored.items():
        events = (*restored_events, *local.get(name, ()))
        unique_events = {(event.time, event.version): event for event in events}
        merged[name] = tuple(
            unique_events[key] for key in sorted(unique_events)[-MAX_HISTORY_LENGTH:]
        )
    return merged
