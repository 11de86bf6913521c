"""The TOML config file, whose keys are the daemon's flags."""

import argparse
import os
import re
import tomllib
from typing import Any

from nmmcp.errors import NmmcpError, build_unknown_name_error, format_value
from nmmcp.formats.source import read_text
from nmmcp.formats.syntax import get_line_number, make_depth_error

_MAX_CONFIG_LENGTH = 1 << 20
_MAX_VALUE_LENGTH = 4096
# For a key of many parts, tomllib's time and memory grow with the square of their number.
_DEEP_KEY = r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){100}"""


def read_config(parser: argparse.ArgumentParser, file: str, encoding: str | None) -> dict[str, Any]:
    """Return the values that `parser` would produce if the keys of `file` were flags."""
    table = parse_toml(read_text(file, encoding), _MAX_CONFIG_LENGTH)
    actions = {
        action.dest: action
        for action in parser._actions
        if action.dest not in ("help", "config", "check")
    }
    values = {}
    for key, value in table.items():
        action = actions.get(key.replace("-", "_"))
        if action is None:
            raise build_unknown_name_error("setting", key, actions)
        try:
            arguments = _convert_to_flags(action, value, os.path.dirname(file))
            # argparse is quadratic in repeated flags, so parse them one at a time.
            if isinstance(action, argparse._AppendAction):
                lists = (
                    getattr(parser.parse_args([argument]), action.dest) for argument in arguments
                )
                values[action.dest] = [entries[-1] for entries in lists] or action.default
            else:
                values[action.dest] = getattr(parser.parse_args(arguments), action.dest)
        except NmmcpError as error:
            message = str(error).removeprefix(f"argument {action.option_strings[0]}: ")
            raise NmmcpError(message).at(key) from None
    return values


def _convert_to_flags(action: argparse.Action, value: object, directory: str) -> list[str]:
    flag = action.option_strings[0]
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise NmmcpError(f"give true or false, not {format_value(value)}")
        return [flag] * value
    is_repeatable = isinstance(action, argparse._AppendAction) and isinstance(value, list)
    arguments = []
    for item in value if is_repeatable and isinstance(value, list) else [value]:
        if type(item) not in (str, int, float):
            raise NmmcpError(f"give a string or a number, not {format_value(item)}")
        if isinstance(item, int) and item.bit_length() > 64:
            raise NmmcpError(f"{format_value(item)} is out of range")
        if len(str(item)) > _MAX_VALUE_LENGTH:
            raise NmmcpError(f"a value is longer than {_MAX_VALUE_LENGTH} characters")
        # argparse drops "--", and no path contains NUL.
        if item == "--" or "\0" in str(item):
            raise NmmcpError(f"{format_value(item)} cannot be a value")
        is_path = action.metavar in ("FILE", "DIR")
        arguments.append(f"{flag}={os.path.join(directory, str(item)) if is_path else item}")
    return arguments


def parse_toml(text: str, max_length: int) -> dict[str, Any]:
    if len(text) > max_length:
        raise NmmcpError(f"the file is above the limit of {max_length >> 20} MiB")
    if deep_key := re.search(_DEEP_KEY, text):
        raise make_depth_error(get_line_number(text, deep_key.start()))
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise NmmcpError(f"not TOML: {error}") from None
    except ValueError:
        raise NmmcpError("a number has too many digits") from None
