"""Fills numba's cache on the host, since compiling in the virtual machine takes many minutes."""

import sys

from nmmcpd.congestion import session
from nmmcpd.planner import warm_up

if __name__ == "__main__":
    if sys.argv[1] == "mitigation":
        session.compile_search()
    else:
        warm_up.compile_search({"survive": None}, has_periods=False)
