"""The pickled messages between the daemon and the controller's process.

The daemon sends patches and samples, and then a `RoundRequest`. The reply is a `Proposal`.
"""

from collections.abc import Mapping
from enum import Enum, auto
from typing import Any

from msgspec import Struct

from nmmcp.errors import ErrorCode
from nmmcp.traffic.decisions import (
    InstalledPolicy,
    Measurement,
    MitigationSettings,
    Outage,
    PolicyChange,
    Restrictions,
)

type Steps = tuple[tuple[PolicyChange, ...], ...]
"""A step may begin once the head-ends have confirmed the previous one."""


class Table(Enum):
    NODES = auto()
    LINKS = auto()
    REPORTED_NODES = auto()
    REPORTED_LINKS = auto()
    OTHER_POLICIES = auto()
    """Those that are not tactical."""


class Patch(Struct, frozen=True):
    table: Table
    entries: Mapping[str, Any]
    """A value of None deletes its key."""


class Clear(Struct, frozen=True):
    table: Table


class Observation(Struct, frozen=True):
    measurement: Measurement
    tactical_policies: tuple[InstalledPolicy, ...]
    """Those that the head-ends had installed when the sample arrived."""


class Reset(Struct, frozen=True):
    """Discards every sample so far, since their clock has gone back."""


class RoundRequest(Struct, frozen=True, kw_only=True):
    settings: MitigationSettings
    tactical_policies: tuple[InstalledPolicy, ...]
    outages: tuple[Outage, ...]
    restrictions: Restrictions
    needs_steps: bool = True
    """False if no head-end confirms changes, so that all are applied at once."""


class Proposal(Struct, frozen=True, kw_only=True):
    changes: tuple[PolicyChange, ...] = ()
    steps: Steps = ()
    """`changes` in a safe order. A pair may follow the IGP between two steps."""
    initial_max_utilisation: float | None = None
    max_utilisation: float | None = None
    predicted_utilisations: Mapping[str, float] = {}
    congested_links: tuple[str, ...] = ()
    unattributed_links: tuple[str, ...] = ()
    is_search_loaded: bool = False


class Refusal(Struct, frozen=True):
    """The reply if the controller has raised NmmcpError."""

    message: str
    code: ErrorCode


type Message = MitigationSettings | Patch | Clear | Observation | Reset | RoundRequest
