"""The files that commands read and write."""

import os
from collections.abc import Mapping
lazy from tempfile import mkstemp

from nmmcp.errors import NmmcpError
from nmmcp.json_lines import format_json_lines
lazy from nmmcp.formats.source import format_file_name, read_text
lazy from nmmcp.formats.syntax.json_text import parse_json


def read_json(file: str, encoding: str | None) -> tuple[object, str]:
    """Return the parsed document and the file's name for messages. `-` is standard input."""
    source_name = "standard input" if file == "-" else format_file_name(file)
    try:
        document = parse_json(read_text("/dev/stdin" if file == "-" else file, encoding))
    except NmmcpError as error:
        raise error.at(source_name) from None
    return document, source_name


def write_private_file(file: str, text: str) -> None:
    """Replace `file` atomically and durably with `text`, with mode 0600."""
    if os.path.exists(file) and not os.path.isfile(file):
        raise NmmcpError(f"{file}: this is not a regular file; give a file's name, or - for stdout")
    target = os.path.realpath(file)
    try:
        descriptor, temporary_path = mkstemp(prefix=".nmmcp-", dir=os.path.dirname(target))
        try:
            with open(descriptor, "w", encoding="utf-8") as stream:
                stream.write(text)
                stream.flush()
                os.fsync(descriptor)
            os.replace(temporary_path, target)
        except BaseException:
            os.unlink(temporary_path)
            raise
        directory_descriptor = os.open(os.path.dirname(target), os.O_RDONLY)
        try:
            os.fsync(directory_descriptor)
        finally:
            os.close(directory_descriptor)
    except OSError as error:
        raise NmmcpError(f"{file}: cannot write the file: {error.strerror}") from None


def show_document(document: Mapping[str, object]) -> None:
    print(format_json_lines(document), end="")


def is_writable(path: str) -> bool:
    real_path = os.path.realpath(path)
    checked_path = path if os.path.exists(path) else os.path.dirname(real_path)
    return not os.path.isdir(real_path) and os.access(checked_path, os.W_OK)


def write_page(path: str, page: str) -> None:
    with open(path, "w", encoding="utf-8", errors="replace") as file:
        file.write(page)
