"""Compiles the planner's search before the tests, so that no test's timeout includes that."""

from concurrent.futures import ProcessPoolExecutor

from nmmcpd.congestion import session
from nmmcpd.planner import warm_up

if __name__ == "__main__":
    with ProcessPoolExecutor(2) as executor:
        futures = [
            executor.submit(warm_up.compile_search, {"survive": ()}, has_periods=True),
            executor.submit(session.compile_search),
            executor.submit(warm_up.compile_search, {"survive": ("link",)}, has_periods=False),
        ]
        for future in futures:
            future.result()
