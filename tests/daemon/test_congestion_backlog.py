"""The samples that await the controller's process are bounded."""

import pytest

from nmmcp.network.model import Link, Network
from nmmcp.traffic.decisions import Measurement
from nmmcpd.congestion.child import Backlog, BacklogEntry
from nmmcpd.congestion.protocol import Observation
from nmmcpd.core.tactical_tracker import Topology


@pytest.mark.parametrize("link_count", [1, 1000])
def test_two_whole_samples_are_kept_when_each_link_is_reported_alone(link_count):
    links = {str(index): Link(str(index), "A", "B", {}) for index in range(link_count)}
    network = Network({}, links)
    backlog = Backlog()
    for time in range(10_000):
        measurement = Measurement(time=time, link_rates={str(time % link_count): 1.0})
        backlog.append(BacklogEntry(Observation(measurement, ()), Topology(network, network)))
    times = [entry.observation.measurement.time for entry in backlog.take_entries()]
    assert 2 * link_count <= len(times) <= 300 + 3 * link_count
    assert times == [*range(10_000 - len(times), 10_000)]
