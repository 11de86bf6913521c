"""Describes the hardware and software that the figures come from."""

import os
import platform
import re
from pathlib import Path

from nmmcp import Network, Router


def describe_machine() -> str:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return (
        f"{_get_processor_name()}, {os.cpu_count()} cores, {memory:.0f} GiB, "
        f"{platform.system()} {platform.machine()}, Python {platform.python_version()}, "
        f"{Router(Network()).kernel} kernel, load {os.getloadavg()[0]:.1f}"
    )


def _get_processor_name() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return model[1] if model else platform.processor() or "unknown processor"
