import pytest
from hypothesis import given
from hypothesis import strategies as st

from nmmcp import NmmcpError
from nmmcp.network.units import format_quantity, parse_quantity


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("delay", "20ms", 20_000),
        ("delay", "1.5 s", 1_500_000),
        ("delay", "800us", 800),
        ("jitter", "800\u00b5s", 800),
        ("jitter", "800\u03bcs", 800),
        ("delay", "0.1 MS", 100),
        ("delay", "1e3", 1000),
        ("loss", "0.1%", 0.001),
        ("capacity", "10G", 1e10),
        ("bandwidth", "100 Mbit/s", 1e8),
        ("bandwidth", "2.5Gbps", 2.5e9),
    ],
)
def test_parses_quantity_with_unit(name, text, value):
    assert parse_quantity(name, text) == value


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("delay", "1,5ms", "decimal point"),
        ("delay", "10G", "a time such as"),
        ("cost", "5ms", "plain number"),
        ("loss", 5, "above 1"),
        ("capacity", "10 GB/s", "bytes"),
        ("cost", "-inf", "negative"),
        ("cost", "1e999", "infinite"),
        ("cost", 10**400, "limit"),
    ],
)
def test_rejects_invalid_quantity(name, value, cause):
    with pytest.raises(NmmcpError, match=cause):
        parse_quantity(name, value)


@given(st.sampled_from(["delay", "capacity", "cost"]), st.floats(1e-9, 1e18))
def test_formatted_quantity_round_trips(name, value):
    assert parse_quantity(name, format_quantity(name, value)) == pytest.approx(value, rel=1e-5)


"""Tests the parsing and formatting of quantities."""
