"""QoS path selection: paths that meet several bounds at once.

Every public name is imported on first use, so a client starts without numpy.
"""

lazy from nmmcp.api.results import Answer, Path, PathsAnswer, TreeAnswer
lazy from nmmcp.client.aio import AsyncClient
lazy from nmmcp.client.blocking import Client
lazy from nmmcp.errors import NmmcpError
lazy from nmmcp.formats import load, load_demands
lazy from nmmcp.formats.networkx_graph import from_networkx
lazy from nmmcp.frames import to_dataframe, to_sparse_matrix
lazy from nmmcp.multicast import MulticastPlan, plan_multicast
lazy from nmmcp.network.document import from_document, to_document
lazy from nmmcp.network.edges import from_edges
lazy from nmmcp.network.model import Network
lazy from nmmcp.planning import Plan, plan, plan_capacity
lazy from nmmcp.router import Router
lazy from nmmcp.routing.arrays import Batch

__all__ = [
    "Answer",
    "AsyncClient",
    "Batch",
    "Client",
    "MulticastPlan",
    "Network",
    "NmmcpError",
    "Path",
    "PathsAnswer",
    "Plan",
    "Router",
    "TreeAnswer",
    "from_document",
    "from_edges",
    "from_networkx",
    "load",
    "load_demands",
    "plan",
    "plan_capacity",
    "plan_multicast",
    "to_dataframe",
    "to_document",
    "to_sparse_matrix",
]
