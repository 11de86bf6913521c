"""Structure-aware mutations, which keep an input valid enough to pass the first checks."""

import json
import re
from contextlib import suppress
from math import inf, nan

import msgpack

_VALUES = [
    *(None, True, False, 0, 1, -1, 255, 2**20, 2**31, 2**32, 2**63, 2**64 - 1, -(2**63)),
    *(0.5, -0.0, 5e-324, 1e300, 1.7e308, inf, -inf, nan, [], {}, [[]], [None], [{}], {"": {}}),
    *("", " ", "\0", "a\nb", "\udc80", "²", "x" * 300, "1e999", "0x1p9999", "9" * 5000, "hops"),
    *("pcep", "plan", "::", "0.0.0.0/0", "fe80::1%a"),
]
_JSON_VALUES = [*_VALUES, 10**400, "\ud800"]
_PACKED_VALUES = [*_VALUES, b"A", {1: 1}, {None: 1}, msgpack.ExtType(1, b""), msgpack.Timestamp(1)]
_TEXT_TOKENS = [
    word.encode()
    for word in (
        *("", "0", "-1", "nan", "inf", "1e999", "1e308", "1e-999", "1e" + "9" * 30, "1_0", "--"),
        *("9" * 20, "9" * 400, "9" * 5000, "0x" + "f" * 5000, "x" * 140_000, "²", "٣", "\u2028"),
        *("&#0;", "&#xD800;", "&#99999999999;", "&#" + "9" * 5000 + ";", "\\u0000", "\\n", "\n"),
        *("[" * 2000, "<a>" * 2000, "a [ " * 2000, " " * 20_000, "\n" * 20_000, "1," * 5000),
        *('"', "'", "[]", "[ ]", "{}", "( )", "true", "1979-05-27", "idna", "hex", "utf-7"),
        *("\u0301\u0316" * 5000, "a." * 5000, "unicode_escape"),
    )
]
_BINARY_FIELDS = [
    *(bytes([n]) for n in (0, 1, 2, 3, 4, 8, 32, 127, 128, 255)),
    *map(bytes.fromhex, ("0000", "ffff", "00000000", "ffffffff")),
    *map(bytes.fromhex, ("7f800000", "7fc00000", "7f7fffff", "bf800000")),  # inf, NaN, max, -1.
]


def mutate_bytes(data, rng):
    offset = rng.randrange(len(data) + 1)
    start = rng.randrange(len(data) + 1)
    replacement = rng.choice(
        [rng.choice(_BINARY_FIELDS), rng.randbytes(1), data[start:][: rng.randint(0, 40)]]
    )
    replaced_length = len(replacement) if rng.random() < 0.75 else rng.randrange(9)
    return data[:offset] + replacement + data[offset + replaced_length :]


def mutate_text(data, rng):
    if data[:1] in b"{[":
        with suppress(ValueError, RecursionError):
            return json.dumps(_mutate_tree([json.loads(data)], _JSON_VALUES, rng)[0]).encode()
    parts = re.findall(rng.choice([rb"[\w.]+|\W", rb"[\w.]+|\W", rb".*\n?"]), data) or [b""]
    parts[rng.randrange(len(parts))] = rng.choice(rng.choice([_TEXT_TOKENS, parts]))
    return b"".join(parts)


def mutate_packed(data, rng):
    with suppress(ValueError, TypeError, RecursionError, msgpack.UnpackException):
        unpacker = msgpack.Unpacker(
            strict_map_key=False, unicode_errors="surrogateescape", max_buffer_size=len(data) + 1
        )
        unpacker.feed(data)
        if messages := list(unpacker):
            packer = msgpack.Packer(unicode_errors="surrogateescape")
            return b"".join(map(packer.pack, _mutate_tree(messages, _PACKED_VALUES, rng)))
    return mutate_bytes(data, rng)


def _mutate_tree(roots, values, rng):
    slots = list(_iter_slots(roots))
    (container, key) = rng.choice(slots)
    (other, other_key) = rng.choice(slots)
    copied_value = _copy(other[other_key])
    choice = rng.random()
    if choice < 0.6:
        container[key] = rng.choice(values)
    elif choice < 0.8 or container is roots:
        container[key] = copied_value
    elif choice < 0.9:
        del container[key]
    elif isinstance(container, dict):
        container[rng.choice([str(other_key), "\udc80", "a\nb"])] = copied_value
    else:
        container.append(_copy(container[key]))
    return roots


def _iter_slots(value):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from _iter_slots(value[key])


def _copy(value):
    if isinstance(value, dict):
        return {key: _copy(item) for key, item in value.items()}
    return list(map(_copy, value)) if isinstance(value, list) else value
