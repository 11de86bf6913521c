"""The option Structs agree with the planners' signatures, methods and flags."""

from inspect import signature
from math import inf

import pytest

from nmmcp import NmmcpError, plan, plan_multicast
from nmmcp.multicast.options import MulticastOptions
from nmmcp.planning.option_structs import build_options
from nmmcp.planning.options import METHODS, PlanOptions, read_plan_options
from nmmcp.planning.unicast.methods import SOLVERS
from nmmcpd.config.flags import read_flags
from nmmcpd.config.plan_flags import read_plan_settings


@pytest.mark.parametrize(
    ("function", "struct_type"), [(plan, PlanOptions), (plan_multicast, MulticastOptions)]
)
def test_every_option_is_a_keyword_with_the_declared_default(function, struct_type):
    keywords = signature(function).parameters
    defaults = {name: keywords[name].default for name in struct_type.__struct_fields__}
    assert build_options(struct_type, **defaults) == struct_type()
    other_keywords = {"network", "demands", "in_place", "background_loads", "progress", "stop"}
    assert keywords.keys() - defaults.keys() <= {*other_keywords, "schedule"}


def test_every_method_has_a_solver():
    assert (*SOLVERS, "sr") == METHODS


@pytest.mark.parametrize(
    ("name", "value"),
    [("points", 1001), ("max_segments", 9), ("workers", 0), ("seed", -1), ("survive", 7)],
)
def test_a_value_outside_the_declared_limits_is_rejected(name, value):
    with pytest.raises(NmmcpError, match=name):
        read_plan_options(method="sr", **{name: value})


def test_an_infinite_time_limit_means_no_limit():
    assert read_plan_options(time_limit=inf).time_limit is None


def test_the_daemons_flags_give_valid_options():
    assert read_plan_options(**read_plan_settings(read_flags([])).options) == PlanOptions(
        time_limit=60
    )
    argv = "--plan-method sr --plan-survive link --plan-max-segments 2 --plan-target-utilisation .8"
    assert read_plan_options(**read_plan_settings(read_flags(argv.split())).options) == PlanOptions(
        method="sr", survive=["link"], max_segments=2, target_utilisation=0.8, time_limit=60
    )
