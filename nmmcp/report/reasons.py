"""Puts host names into the `reason` of an answer, for display.

The kernel knows only node ids, and answers keep them. An id may also be an ordinary word, a number
or a link's id, so only the positions at which a message template has a node are considered.
"""

import re
from collections.abc import Callable
from itertools import islice

type NodeFormatter = Callable[[str], str]
"""Returns the text for a node id, or its argument if that is not the id of a named node."""

_BEFORE_NODE = re.compile(
    r"\b(?:from|to|at|by|node|head-end|cross(?:es)?|(?:SID|SRGB|index|area) of) "
    r"|\b(?P<list>via|exclude_nodes|passes|serves|constraints for) "
    r"|\bbetween (?P<pair>)"
    r"|(?P<subject>^|[;:] |, and |\bsince )"
)
_PREDICATE = re.compile(r" (?:is down|is drained|has|installs|shares|spreads|does not)\b")
_WORD_END = re.compile(r"(?=[,;:]?(?: |$))")
_MAX_WORD_ENDS = 12


def format_reason(reason: str, format_node: NodeFormatter) -> str:
    """Return `reason` with `format_node` applied to each node id in it."""
    parts: list[str] = []
    copied_length = 0
    for context in _BEFORE_NODE.finditer(reason):
        start = context.end()
        separator = {"list": ", ", "pair": " and "}.get(context.lastgroup or "")
        while start >= copied_length:
            end, text = _match_node(reason, start, context.lastgroup == "subject", format_node)
            parts += reason[copied_length:start], text
            copied_length = end
            if not (separator and reason.startswith(separator, end)):
                break
            start = end + len(separator)
    return "".join([*parts, reason[copied_length:]])


def _match_node(
    reason: str, start: int, needs_predicate: bool, format_node: NodeFormatter
) -> tuple[int, str]:
    """Return the end and the text of the longest named node at `start`, or else of a word."""
    ends = [match.end() for match in islice(_WORD_END.finditer(reason, start), _MAX_WORD_ENDS)]
    for end in reversed(ends):
        if not needs_predicate or _PREDICATE.match(reason, end):
            node_id = reason[start:end]
            if (text := format_node(node_id)) != node_id:
                return end, text
    return ends[0], reason[start : ends[0]]
