"""The nmmcp daemon. Its public interface is the `nmmcpd` command and the wire protocols.

Invariant: the adapters (`northbound`, `southbound`, `planner`, `config`) reach the state only
through `core.service.Service`.
"""

__all__: list[str] = []
