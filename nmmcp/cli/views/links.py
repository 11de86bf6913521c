"""Names a link in a table, by its id and its two ends."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from nmmcp.cli.host_names import get_host_name

if TYPE_CHECKING:
    from nmmcp.api.studies import LinkEnds

type LinkLabels = Mapping[str | None, str]


def format_link(link_id: str, src: str, dst: str) -> str:
    return f"{link_id} ({get_host_name(src)} > {get_host_name(dst)})"


def build_link_labels(links: Iterable[LinkEnds]) -> LinkLabels:
    """Return the label by link id. None, for no link, has a dash."""
    labels: dict[str | None, str] = {None: "-"}
    return labels | {
        link["id"]: format_link(link["id"], link["src"], link["dst"]) for link in links
    }
