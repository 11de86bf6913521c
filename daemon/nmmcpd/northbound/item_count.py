"""Limits the memory that a message takes once decoded, by counting its items beforehand.

One byte of MessagePack can become a 64-byte map, so the size of a message is no limit on its
memory. Each entry of a list or map counts as one item, and each list or map as three more.
An item takes about 50 bytes.
"""

from typing import NamedTuple

from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.formats.syntax.json_text import extract_structure

CONTAINER_ITEMS = 3
BASE_ITEM_LIMIT = 1_000_000
MAX_UNCOUNTED_BYTES = 1024
"""A message up to this size is decoded without a count."""
HELD_BYTES_PER_ITEM = 16
"""What an item adds to `CallServer.held_bytes`, which is in bytes of a typical encoded message."""


def get_item_limit(message_bytes: int, max_message_bytes: int) -> int:
    """Return the most items that a message of `message_bytes` may have."""
    return BASE_ITEM_LIMIT + min(message_bytes // 2, max_message_bytes // 3)


def check_item_count(item_count: int, message_bytes: int, max_message_bytes: int) -> None:
    """Raise `too_large` if `item_count` is over the limit for a message of `message_bytes`."""
    item_limit = get_item_limit(message_bytes, max_message_bytes)
    if item_count > item_limit:
        fault = f"a message of {message_bytes:,} bytes may have at most {item_limit:,} items"
        rule = f"each entry counts as 1, and each list or map as {CONTAINER_ITEMS} more"
        can_raise_limit = item_limit < BASE_ITEM_LIMIT + message_bytes // 2
        advice = "; see --max-message-mb" if can_raise_limit else ""
        raise NmmcpError(f"{fault} ({rule}){advice}", ErrorCode.TOO_LARGE)


def count_json_items(data: bytes | bytearray) -> int:
    """Count the items of UTF-8 JSON. An empty list or map counts as if it had one entry."""
    structure = extract_structure(data)
    container_count = structure.count(b"[") + structure.count(b"{")
    return structure.count(b",") + (CONTAINER_ITEMS + 1) * container_count


class _Format(NamedTuple):
    """A MessagePack format, as its first byte determines it."""

    fixed_bytes: int = 1
    item_count: int = 0
    length_bytes: int = 0
    """The width of the length field after the first byte."""
    is_container: bool = False
    """Whether that length counts entries. Otherwise it counts bytes."""


def _build_formats() -> list[_Format]:
    formats = [_Format()] * 256
    for length in range(16):
        formats[0x80 + length] = formats[0x90 + length] = _Format(1, CONTAINER_ITEMS + length)
    for length in range(32):
        formats[0xA0 + length] = _Format(1 + length)
    for marker in range(0xCA, 0xD4):  # Floats and integers.
        formats[marker] = _Format(1 + (1 << (marker & 3)))
    # An extension value decodes to a tuple, so it counts as a container.
    for index, length in enumerate((1, 2, 4, 8, 16)):
        formats[0xD4 + index] = _Format(2 + length, CONTAINER_ITEMS)
    for index, width in enumerate((1, 2, 4)):
        formats[0xC4 + index] = formats[0xD9 + index] = _Format(1 + width, length_bytes=width)
        formats[0xC7 + index] = _Format(2 + width, CONTAINER_ITEMS, width)
    for index, width in enumerate((2, 4)):
        container = _Format(1 + width, CONTAINER_ITEMS, width, is_container=True)
        formats[0xDC + index] = formats[0xDE + index] = container
    return formats


_FORMATS = [tuple(entry) for entry in _build_formats()]  # An exact tuple unpacks faster.


class MessagePackCounter:
    """Counts the items of complete, valid MessagePack in steps. msgpack has no such call."""

    def __init__(self) -> None:
        self.offset = 0
        self.item_count = 0

    def advance(self, data: bytes | bytearray, end_offset: int) -> None:
        """Count the values of `data` that start from `offset` and before `end_offset`."""
        offset = self.offset
        total = self.item_count
        while offset < end_offset:
            size, item_count, length_bytes, is_container = _FORMATS[data[offset]]
            if length_bytes:
                length = int.from_bytes(data[offset + 1 : offset + 1 + length_bytes])
                if is_container:
                    item_count += length
                else:
                    size += length
            offset += size
            total += item_count
        self.offset = offset
        self.item_count = total
