"""Adapters between routers and the service.

`bgpls` and `feeds` learn the topology, `pcep` computes and installs paths, and `peering` opens
their sockets. `prometheus` reads their counters.

Invariants:
- The adapters do not import each other, and change state only through `Service`.
- Malformed input from a peer ends at most that peer's session.
- Losing a source does not by itself remove the topology that it reported.
"""
