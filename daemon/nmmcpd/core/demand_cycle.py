"""Maps the periods of demands to the clock: a demand's values divide a repeating cycle evenly."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import msgspec

from nmmcp.network.demands import Demand

_FIRST_CYCLE_START = datetime(1970, 1, 5, tzinfo=UTC)
"""A Monday, so that a cycle of a week starts on Mondays, and one of a day at midnight."""
_MICROSECOND = timedelta(microseconds=1)


class DemandCycle(msgspec.Struct, frozen=True):
    length: timedelta = timedelta(days=1)

    def get_period_index(self, time: datetime, period_count: int) -> int:
        return self._count_periods_before(time, period_count) % period_count

    def get_next_boundary(self, time: datetime, period_count: int) -> datetime:
        """Return the first instant after `time` at which a period starts."""
        elapsed = (self._count_periods_before(time, period_count) + 1) * (
            self.length // _MICROSECOND
        )
        return _FIRST_CYCLE_START + -(-elapsed // period_count) * _MICROSECOND

    def get_bandwidth(self, demand: Demand, time: datetime) -> float:
        values = demand.period_bandwidths
        return values[self.get_period_index(time, len(values))] if values else demand.bandwidth

    def copy_demand_at(self, demand: Demand, time: datetime) -> Demand:
        """Return `demand` with the single bandwidth that it has at `time`."""
        if not demand.period_bandwidths:
            return demand
        return replace(demand, bandwidth=self.get_bandwidth(demand, time), period_bandwidths=())

    def _count_periods_before(self, time: datetime, period_count: int) -> int:
        elapsed = (time - _FIRST_CYCLE_START) // _MICROSECOND
        return elapsed * period_count // (self.length // _MICROSECOND)
