"""The audit log: one line for each new version, with its author, and for each refused write."""

import json
import logging
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import NamedTuple

from nmmcp.errors import NmmcpError, UnsavedError
from nmmcp.ted.journaling import current_author
from nmmcp.ted.state import Delta

_MAX_LOGGED_NAMES = 5

log = logging.getLogger("nmmcpd.audit")


class Actor(NamedTuple):
    name: str
    interface: str
    address: str = ""


DAEMON = Actor("nmmcpd", "internal")
_current_call = ContextVar("acting", default=(DAEMON, ""))


def build_router_actor(protocol: str, addresses: Collection[str]) -> Actor:
    return Actor(_join_names(sorted(addresses)) or "routers", protocol)


@contextmanager
def attribute_writes_to(actor: Actor, call: str = "") -> Iterator[None]:
    """Attribute this thread's new versions to `actor`, and log a refusal of `call`."""
    call_token = _current_call.set((actor, call))
    author_token = current_author.set((f"{actor.name} via {actor.interface}", call))
    try:
        yield
    except NmmcpError as error:
        if call and not isinstance(error, UnsavedError):
            log.info("%s", _format_line(actor, call, {"refused": error.code}))
        raise
    finally:
        _current_call.reset(call_token)
        current_author.reset(author_token)


def log_delta(delta: Delta) -> None:
    before = delta.before
    after = delta.after
    changes: dict[str, object] = {"network": "replaced"}
    if not delta.replaces_network:
        changes = {"nodes": _join_names(delta.nodes), "links": _join_names(delta.links)}
    changes["overrides"] = _join_names([name for _, name in delta.overrides])
    changes["reservations"] = _join_names(delta.policies)
    changes["demands"] = "replaced" if after.demands is not before.demands else ""
    line = _format_line(*_current_call.get(), {"version": after.snapshot.version} | changes)
    log.info("%s", line, extra={"is_never_dropped": True})


def _join_names(names: Collection[str]) -> str:
    suffix = f" and {len(names) - _MAX_LOGGED_NAMES} more" if len(names) > _MAX_LOGGED_NAMES else ""
    return ",".join(islice(names, _MAX_LOGGED_NAMES)) + suffix


def _format_line(actor: Actor, call: str, outcome: dict[str, object]) -> str:
    fields = {
        "who": actor.name,
        "via": actor.interface,
        "from": actor.address,
        "call": call,
    } | outcome
    return "audit " + " ".join(
        f"{key}={_quote_value(str(value))}" for key, value in fields.items() if value != ""
    )


def _quote_value(text: str) -> str:
    """Quote `text` if it could be mistaken for another field or line."""
    quoted = json.dumps(text)
    return quoted if " " in text or "=" in text or len(quoted) > len(text) + 2 else text
