"""Searches the entries of `peers` and `lsps`, in the same way for the command and the page."""

from collections.abc import Iterable, Mapping
from typing import Any

type Entry = Mapping[str, Any]


def filter_entries(entries: Iterable[Entry], search: str | None, state: str | None) -> list[Entry]:
    words = (search or "").casefold().split()
    texts = (
        (entry, _get_searchable_text(entry).casefold())
        for entry in entries
        if entry["state"] == state or not state
    )
    return [entry for entry, text in texts if all(word in text for word in words)]


def _get_searchable_text(value: object) -> str:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return " ".join(map(_get_searchable_text, value))
    return value if isinstance(value, str) else ""
