"""The settings that all snapshots of one network share."""

from dataclasses import dataclass

from nmmcp.network.units import parse_quantity

_BYTES_PER_MIB = 1 << 20


@dataclass(frozen=True)
class Settings:
    tree_memory_mb: float = 256
    search_memory_mb: float = 128
    kernel: str | None = None
    tracks_installation: bool = False
    """Whether an adapter installs policies on routers, so that they have an install state."""

    def get_bytes(self, field: str) -> int:
        """Return the value of a `*_mb` field in bytes."""
        return min(int(parse_quantity(field, getattr(self, field)) * _BYTES_PER_MIB), 2**62)
