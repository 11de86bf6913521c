"""Turns a request into a query for the engine, and the engine's result into an answer.

Invariants:
- A `Snapshot` is immutable, so any number of threads may search it without locks.
- `request.read_request` is the only validator of request options.
- An answer is `infeasible` only if a search proved it. A search that hits a limit gives `unknown`.
- Path searches run in the kernel. The Python searches here cover what it does not: ranked paths,
  disjoint paths and segment lists under `at_least`; disjoint paths with segment lists, refused
  paths or `max_difference`; and multicast trees.
"""
