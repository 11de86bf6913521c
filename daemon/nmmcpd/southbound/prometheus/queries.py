"""The PromQL that turns exporters' byte counters into rates and lists interface addresses."""

from msgspec import Struct


class Exporter(Struct, frozen=True):
    """An exporter's metric and label names."""

    counter: str
    """The selector of the bytes that each interface has sent."""
    interface_label: str
    address_label: str
    address_query: str
    """A template for `build_address_query`."""


# With last_over_time, a failed scrape does not lose a router's addresses until the next refresh.
EXPORTERS = {
    "node": Exporter(
        counter="node_network_transmit_bytes_total",
        interface_label="device",
        address_label="address",
        address_query="last_over_time(node_network_address_info[5m])",
    ),
    # The value of ipAdEntIfIndex is an ifIndex. count_values turns it into a label for the join.
    "snmp": Exporter(
        counter="ifHCOutOctets",
        interface_label="ifName",
        address_label="ipAdEntAddr",
        address_query='count_values by ({router}, ipAdEntAddr) ("ifIndex", '
        "last_over_time(ipAdEntIfIndex[5m]))"
        " * on ({router}, ifIndex) group_left ({interface})"
        " topk by ({router}, ifIndex) (1, last_over_time({counter}[5m]))",
    ),
}


def build_rate_query(counter: str, window_seconds: int) -> str:
    """Return the query for each series' mean bit/s between two of its samples.

    One sample is the newest, and is less than `window_seconds` old. The other is between one and
    two windows old. A series is omitted if it lacks either, is marked stale, or was reset.

    `rate()` does not fit: it ignores stale markers, and counts the part of its range that has no
    samples as idle. A dead or restarted exporter would show a fresh rate that is too low.
    """
    earlier = f"{counter} offset {window_seconds}s"
    increase = f"{counter} - {earlier} >= 0"
    earlier_time = f"timestamp({earlier}) > time() - {2 * window_seconds}"
    seconds = f"timestamp({counter}) - ({earlier_time}) > 0"
    # This range includes the earlier sample: a reset counter may have passed that value again.
    resets = f"resets({counter}[{2 * window_seconds}s])"
    return f"8 * ({increase}) / ({seconds}) unless {resets} > 0"


def build_address_query(
    exporter: Exporter, counter: str, router_label: str, interface_label: str
) -> str:
    """Return the query for one series per address, labelled with its router and interface."""
    return exporter.address_query.format(
        counter=counter, router=router_label, interface=interface_label
    )
