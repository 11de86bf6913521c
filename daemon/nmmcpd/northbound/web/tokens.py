"""Reads the file of bearer tokens, and authenticates requests."""

import logging
import re
from collections.abc import Mapping
from hashlib import sha256
from typing import NamedTuple

from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.formats.source import read_text
from nmmcp.formats.syntax import make_line_error

_TOKEN = re.compile(r"[!-~]{1,1024}")
_MIN_SAFE_TOKEN_LENGTH = 16

log = logging.getLogger("nmmcpd")


class Bearer(NamedTuple):
    name: str
    may_write: bool


ANONYMOUS = Bearer("anonymous", may_write=False)
type Tokens = Mapping[bytes, Bearer]
"""Keyed by the token's hash, so that the timing of a lookup reveals nothing about any token."""


def read_tokens(file: str, encoding: str | None = None) -> Tokens:
    """No error quotes the file, because any word of an invalid line may be a secret."""
    tokens: dict[bytes, Bearer] = {}
    try:
        for line_number, line in enumerate(read_text(file, encoding).split("\n"), 1):
            if not (words := line.split()) or words[0].startswith("#"):
                continue
            if len(words) != 3:
                raise make_line_error(line_number, f"give NAME ROLE TOKEN, not {len(words)} words")
            name, role, token = words
            if role not in ("read", "write"):
                raise make_line_error(line_number, "the role must be read or write")
            if not _TOKEN.fullmatch(token):
                raise make_line_error(
                    line_number, "a token is up to 1,024 printable ASCII characters"
                )
            if _hash(token) in tokens:
                raise make_line_error(line_number, "an earlier line has the same token")
            if len(token) < _MIN_SAFE_TOKEN_LENGTH:
                log.warning("%s: line %d: so short a token can be guessed", file, line_number)
            tokens[_hash(token)] = Bearer(name, role == "write")
    except NmmcpError as error:
        raise error.at(file) from None
    return tokens


def authenticate(authorization: str | None, tokens: Tokens | None) -> Bearer:
    if tokens is None:
        return ANONYMOUS
    scheme, _, token = (authorization or "").partition(" ")
    if scheme.lower() != "bearer":
        raise NmmcpError("send the header Authorization: Bearer TOKEN", ErrorCode.UNAUTHORIZED)
    if not (bearer := tokens.get(_hash(token.strip()))):
        raise NmmcpError("the token is not known", ErrorCode.UNAUTHORIZED)
    return bearer


def _hash(token: str) -> bytes:
    return sha256(token.encode(errors="replace")).digest()
