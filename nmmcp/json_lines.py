"""Formats JSON with one node or link per line, which suits diff and grep."""

import json
from collections.abc import Mapping


def format_json_lines(document: Mapping[str, object]) -> str:
    members = ",\n".join(f'  "{key}": {_format_member(value)}' for key, value in document.items())
    return f"{{\n{members}\n}}\n"


def _format_member(value: object) -> str:
    if not value or not isinstance(value, list):
        return json.dumps(value)
    return "[\n" + ",\n".join(f"    {json.dumps(entry)}" for entry in value) + "\n  ]"
