"""The matches between Prometheus's series and links, as text."""

from collections.abc import Iterator, Mapping
from typing import Any

from nmmcp.cli.terminal import format_table


def format_series_matches(matches: Mapping[str, Any]) -> Iterator[str]:
    if matches["time"] is None:
        yield f"{matches['url']}: no answer yet"
    else:
        yield f"{matches['url']} at {matches['time']}"
        yield f"links with a rate: {matches['matched_links']}"
        yield f"policies with a rate: {matches['matched_policies']}"
    if matches["error"]:
        yield f"error: {matches['error']}"
    for warning in matches["warnings"]:
        yield f"warning: {warning}"
    rows = [
        [
            series["router"],
            series["interface"] if "interface" in series else f"policy {series['policy']}",
            series["reason"].replace("_", " "),
        ]
        for series in matches["unmatched_series"]
    ]
    if rows:
        yield from ["", *format_table([["router", "interface", "not used"], *rows], 3)]
    if link_ids := matches["links_without_series"]:
        yield from ["", "links without a series:", *(f"  {link_id}" for link_id in link_ids)]
