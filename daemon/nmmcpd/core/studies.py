"""What the core gives the adapter that runs studies."""

from collections.abc import Callable
from typing import Any

from msgspec import Struct

from nmmcp.engine.budget import Budget
from nmmcp.ted.state import State

MAX_PENDING_STUDIES = 8
"""The limit on the studies that run or wait, over all clients."""


class StudyCall(Struct, frozen=True):
    method: str
    options: dict[str, Any]
    state: State
    margin: float
    """The daemon's re-optimisation margin."""


type StudyRunner = Callable[[StudyCall, Budget], object]
