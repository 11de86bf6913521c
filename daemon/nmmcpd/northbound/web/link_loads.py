"""One kind of load on every link, and the colour scale that shows it."""

import heapq
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from msgspec import Struct, field

from nmmcp.network.model import Link, Network
from nmmcp.ted.state import State
from nmmcp.traffic.samples import Status
from nmmcp.traffic.store import Measurements

LoadKind = Literal["measured", "reserved", "planned"]

_FULL_UTILISATION = 1 + 1e-6
# A plan levels its busiest links, so its bands are fractions of its peak, and finer near the top.
_PEAK_FRACTIONS = (0.3, 0.55, 0.75, 0.9, 1.0)
_THRESHOLD_FRACTIONS = (0.25, 0.5, 0.75, 1.0)


class Band(Struct, frozen=True):
    """A style of line. Its width grows with the load, so that it is readable without colour."""

    label: str
    colour: str
    width: float
    dashes: tuple[int, ...] = ()
    has_arrow: bool = False


_BLUE = Band("", "#4a9bd8", 1.6)
_TEAL = Band("", "#2fa58a", 2.2)
_LIME = Band("", "#9dbb2f", 2.6)
_YELLOW = Band("", "#e8b021", 3.0)
_ORANGE = Band("", "#e8642c", 3.8, has_arrow=True)
_OVERLOADED = Band("overloaded", "#c2185b", 4.6, has_arrow=True)
_IDLE = Band("idle", "#a9b2bd", 1.0)
_UNLIMITED = Band("used, unlimited", "#6f7c8c", 2.0)
_NO_SAMPLE = Band("no sample", "#8a94a1", 1.2, (2, 3))
_UNUSABLE = Band("stale or invalid", "#8d6e63", 3.0, (7, 4))


class LinkLoads(Struct, frozen=True):
    kind: LoadKind
    network: Network
    rates: Mapping[str, float]
    """In bit/s by link id. An absent link is idle, or has no usable sample."""
    faults: Mapping[str, Status] = field(default_factory=dict)
    """Why a link's newest sample is unusable. Links that never had one are absent."""
    threshold: float = 1.0
    """The utilisation above which a measured link is congested."""

    def get_utilisation(self, link: Link) -> float | None:
        rate = self.rates.get(link.id)
        return rate / link.capacity if rate is not None and link.capacity else None

    def list_busiest(self, count: int) -> list[Link]:
        """Order the loaded links by utilisation, and then those without a capacity by rate."""
        links = self.network.links
        return heapq.nlargest(
            count,
            (links[link_id] for link_id, rate in self.rates.items() if rate and link_id in links),
            key=lambda link: (self.get_utilisation(link) or 0, self.rates[link.id]),
        )


def collect_reserved_loads(state: State) -> LinkLoads:
    rates = {link_id: state.get_reserved_bandwidth(link_id) for link_id in state.held}
    return LinkLoads("reserved", state.snapshot.network, rates)


def collect_measured_loads(
    network: Network, measurements: Measurements, threshold: float
) -> LinkLoads:
    links = measurements.links
    has_fault = (links.statuses != Status.USABLE) & (links.statuses != Status.MISSING)
    faults = {
        links.names[index]: Status(links.statuses[index])
        for index in np.flatnonzero(has_fault).tolist()
    }
    return LinkLoads("measured", network, links.to_dict(), faults, threshold)


class ColourScale:
    """Assigns each link of `loads` one of at most ten `bands`."""

    def __init__(self, loads: LinkLoads) -> None:
        self._loads = loads
        self._limits, styles = _choose_limits(loads)
        decimals = 0 if self._limits[0] >= 0.05 else 1 if self._limits[0] >= 0.005 else 3
        self.bands = [_NO_SAMPLE if loads.kind == "measured" else _IDLE]
        for limit, style in zip(self._limits, styles, strict=False):
            label = f"to {limit:.{decimals}%}"
            self.bands.append(Band(label, style.colour, style.width, has_arrow=style.has_arrow))
        self.bands.append(_OVERLOADED)
        self._unlimited_index = len(self.bands)
        if any(link.capacity is None for link in loads.network.links.values()):
            self.bands.append(_UNLIMITED)
        if loads.kind == "measured":
            self.bands.append(_UNUSABLE)

    def get_band_index(self, link: Link) -> int:
        rate = self._loads.rates.get(link.id)
        if rate is None:
            return len(self.bands) - 1 if link.id in self._loads.faults else 0
        if rate <= 0:
            return 1 if self._loads.kind == "measured" else 0
        if link.capacity is None:
            return self._unlimited_index
        if not link.capacity:
            return 1 + len(self._limits)
        return 1 + bisect_left(self._limits, rate / link.capacity)

    def encode_band_indexes(self) -> str:
        """Return one digit for each link, in the network's order."""
        return "".join(map(str, map(self.get_band_index, self._loads.network.links.values())))


def _choose_limits(loads: LinkLoads) -> tuple[list[float], Sequence[Band]]:
    """Return the maximum utilisation and the style of each band below `_OVERLOADED`."""
    styles = _BLUE, _TEAL, _LIME, _YELLOW, _ORANGE
    if loads.kind == "measured":
        threshold = min(loads.threshold, 1.0)
        limits = [threshold * fraction for fraction in _THRESHOLD_FRACTIONS]
        return limits + [_FULL_UTILISATION] * (threshold < 1), styles
    if loads.kind == "planned":
        busiest = loads.list_busiest(1)
        peak = min(1.0, (busiest and loads.get_utilisation(busiest[0])) or 1.0)
        return [peak * fraction * _FULL_UTILISATION for fraction in _PEAK_FRACTIONS], styles
    return [1 / 3, 2 / 3, 0.9, _FULL_UTILISATION], (_BLUE, _TEAL, _YELLOW, _ORANGE)
