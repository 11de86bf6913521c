"""One reader for each topology format, and the helpers that they share.

Invariant: a reader converts its format to native fields and passes them to `NetworkBuilder`, which
does the validation.
"""

from collections import Counter
from collections.abc import Mapping

from nmmcp.errors import NmmcpError
from nmmcp.formats.notes import format_names
from nmmcp.network.builder import NetworkBuilder


def make_demands_file_error() -> NmmcpError:
    return NmmcpError("this file holds demands, not a topology")


def assign_node_ids(labels: Mapping[str, str], builder: NetworkBuilder) -> dict[str, str]:
    """Map each key of `labels` to a node id: its label, or "label#key" if that is shared."""
    label_counts = Counter(labels.values())
    used_ids = set(label_counts)
    ids = dict(labels)
    renamed = []
    for key, label in labels.items():
        if label_counts[label] > 1:
            while ids[key] in used_ids:
                ids[key] += f"#{key}"
            used_ids.add(ids[key])
            renamed.append(ids[key])
    if renamed:
        builder.add_note(
            f"{len(renamed)} nodes share labels, so were named {format_names(renamed)}"
        )
    return ids
