"""Reads a file's bytes, decompresses gzip, and decodes the text."""

import codecs
import gzip
import io
import os
import re
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from nmmcp.errors import ErrorCode, NmmcpError, format_value
from nmmcp.formats.syntax import get_line_number, make_line_error
from nmmcp.formats.syntax.workbook import Sheet, parse_workbook

type FileContent = str | list[Sheet]

MAX_BYTES = 256 * 2**20
# JSON needs this for a million nodes. The other formats take more memory to parse.
_JSON_LIMIT_FACTOR = 4

_GZIP_MAGIC = b"\x1f\x8b"
_ZIP_MAGIC = b"PK\x03\x04"
_UNSUPPORTED_CONTAINERS = {
    _ZIP_MAGIC: "a zip archive or a workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Office document; save it as .xlsx or CSV",
    b"BZh91AY": "bzip2 data; unpack it, or use gzip",
    b"\xfd7zXZ": "xz data; unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "zstd data; unpack it, or use gzip",
    _GZIP_MAGIC: "gzipped twice; unpack it",
}
_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_CONTROL_CHARACTER = r"[\x00-\x08\x0e-\x19]"
_DETECTION_BYTES = 4096
_MAX_COMBINING_MARKS = 100


def format_file_name(path: str | os.PathLike[str]) -> str:
    """Return `path` as printable text, for a one-line message."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise NmmcpError(f"expected the path of a file; got {type(path).__name__}")
    name = os.fsdecode(path)
    return name if name and name.isprintable() else repr(name)


@contextmanager
def prefix_errors_with_path(path: str | os.PathLike[str]) -> Iterator[None]:
    """Prefix the file name to any `NmmcpError` that the block raises."""
    name = format_file_name(path)
    try:
        yield
    except NmmcpError as error:
        raise error.at(name) from None


def read_content(path: str | os.PathLike[str], encoding: str | None = None) -> FileContent:
    """Like `read_text`, but return the sheets if the file is an .xlsx workbook."""
    data = _read_decompressed(path)
    return parse_workbook(data) if data.startswith(_ZIP_MAGIC) else _decode_text(data, encoding)


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """Return the file's text, with normalised line endings.

    The default `encoding` is UTF-8, or UTF-16 if the file starts with its byte order mark.
    """
    return _decode_text(_read_decompressed(path), encoding)


def validate_encoding(encoding: str) -> str:
    """Return `encoding`, or raise NmmcpError if it is not the name of a text encoding."""
    try:
        "a".encode(encoding)
    except LookupError, TypeError, ValueError:
        raise NmmcpError(
            f"--encoding: there is no text encoding {format_value(encoding)}; "
            "give a name such as windows-1252, iso-8859-2 or utf-16-le"
        ) from None
    return encoding


def _read_decompressed(path: str | os.PathLike[str]) -> bytes:
    data = _read_bytes(path)
    return _gunzip(data) if data.startswith(_GZIP_MAGIC) else data


def _decode_text(data: bytes, encoding: str | None) -> str:
    for magic, description in _UNSUPPORTED_CONTAINERS.items():
        if data.startswith(magic):
            raise NmmcpError(f"the file is {description}")
    if encoding is None:
        encoding = "UTF-16" if data.startswith(_UTF16_MARKS) else "UTF-8"
    text = _decode(data, validate_encoding(encoding))
    # DOS tools end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        raise NmmcpError("the file is empty")
    control_character = re.search(_CONTROL_CHARACTER, text[:_DETECTION_BYTES])
    if (offset := control_character.start() if control_character else text.find("\0")) >= 0:
        raise make_line_error(
            get_line_number(text, offset),
            f"the control character {text[offset]!r}; the file is binary data, "
            "or needs --encoding NAME, such as utf-16-le or utf-32",
        )
    return _normalize_unicode(text)


def _normalize_unicode(text: str) -> str:
    """Return `text` in NFC, so that names with combining marks match those that users type."""
    if text.isascii():
        return text
    # Normalisation is quadratic in the number of consecutive combining marks.
    for run in re.finditer(rf"[^\w\0-\x7f]{{{_MAX_COMBINING_MARKS},}}", text):
        if (
            sum(unicodedata.category(character)[0] == "M" for character in run[0])
            > _MAX_COMBINING_MARKS
        ):
            message = f"more than {_MAX_COMBINING_MARKS} accents in a row"
            raise make_line_error(get_line_number(text, run.start()), message, "too_large")
    return unicodedata.normalize("NFC", text)


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            _check_size(size, "the file", file.peek(_DETECTION_BYTES))
            return _read_limited(file, "the file", size)
    except FileNotFoundError:
        raise NmmcpError("there is no such file") from None
    except IsADirectoryError:
        raise NmmcpError("this is a directory; name a file in it") from None
    except (OSError, ValueError) as error:
        raise NmmcpError(f"cannot read the file: {getattr(error, 'strerror', error)}") from None


def _gunzip(data: bytes) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            return _read_limited(file, "the gunzipped file")
    except EOFError:
        raise NmmcpError("the gzip data ends early; the file is truncated") from None
    except (OSError, zlib.error) as error:
        raise NmmcpError(f"the gzip data is damaged: {error}") from None


def _read_limited(file: io.BufferedIOBase, subject: str, expected_size: int = 0) -> bytes:
    head = file.read(expected_size)
    data = io.BytesIO(head)  # It copies `head` only if more is written.
    data.seek(0, io.SEEK_END)
    while chunk := file.read(2**20):
        data.write(chunk)
        _check_size(data.tell(), subject, head := head or chunk)
    return data.getvalue()


def _check_size(size: int, subject: str, head: bytes) -> None:
    is_json = head[:_DETECTION_BYTES].lstrip(b"\0\xef\xbb\xbf\xfe\xff \t\r\n").startswith(b"{")
    if size > (limit := MAX_BYTES * (_JSON_LIMIT_FACTOR if is_json else 1)):
        raise NmmcpError(f"{subject} is above the limit of {limit >> 20} MiB", ErrorCode.TOO_LARGE)


def _decode(data: bytes, encoding: str) -> str:
    try:
        text = data.decode(encoding)
        if encoding != "UTF-8":
            text.encode()  # Rejects the lone surrogates that UTF-7 and the escape codecs produce.
    except UnicodeError as error:
        offset = error.start if isinstance(error, UnicodeDecodeError) else 0
        raise make_line_error(
            data.count(b"\n", 0, offset) + 1,
            f"the text is not valid {encoding}; save the file as UTF-8, "
            "or give --encoding NAME, such as windows-1252 or iso-8859-2",
        ) from None
    return text
