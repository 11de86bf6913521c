"""Identifies a client from its TLS certificate or its Unix socket credentials."""

import asyncio
import pwd
import socket
import struct
from contextlib import suppress
from functools import cache

from nmmcpd.core.audit import Actor

_CREDENTIALS = struct.Struct("iII")  # Linux's struct ucred.


def identify(transport: asyncio.BaseTransport) -> Actor:
    peer = transport.get_extra_info("peername")
    if isinstance(peer, tuple):
        subject = (transport.get_extra_info("peercert") or {}).get("subject", ())
        names = dict(pair for part in subject for pair in part)
        return Actor(
            names.get("commonName") or ",".join(names.values()) or "anonymous", "rpc", peer[0]
        )
    with suppress(AttributeError, OSError):
        client_socket = transport.get_extra_info("socket")
        packed = client_socket.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        pid, uid, _ = _CREDENTIALS.unpack(packed)
        return Actor(_get_user_name(uid), "rpc", f"pid:{pid}")
    return Actor("anonymous", "rpc")


@cache
def _get_user_name(uid: int) -> str:
    with suppress(KeyError):
        return pwd.getpwuid(uid).pw_name
    return f"uid:{uid}"
