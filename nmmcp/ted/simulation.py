"""Predicts a daemon's reaction to a change, by a dry run on the state in its backup."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import msgspec

from nmmcp.errors import NmmcpError
from nmmcp.network.demands import Demand, encode_demand
from nmmcp.network.document import encode_link, encode_node
from nmmcp.network.overrides import encode_overrides
from nmmcp.network.units import parse_quantity
from nmmcp.policies.model import UndelegatedLsp
from nmmcp.policies.reoptimization import predict_later_moves
from nmmcp.policies.serialization import encode_policy
from nmmcp.routing.settings import Settings
from nmmcp.ted.backup import FORMAT, build_stored_state, read_backup
from nmmcp.ted.database import Ted
from nmmcp.ted.operations import update_network
from nmmcp.ted.planned import PLAN
from nmmcp.ted.state import State
from nmmcp.ted.writes import Write, simulate_write


def build_backup_state(document: Mapping[str, Any]) -> State:
    """Return the state in a backup document. Unlike `restore`, keep what routers have reported."""
    backup = read_backup(document)
    policies = backup.policies.values()
    version = max((policy.since for policy in policies), default=0)
    ted = Ted(
        build_stored_state(
            backup.network, backup.overrides, policies, {}, backup.demands, version, Settings()
        )
    ).copy()
    with ted.begin_transaction(if_changed=True) as transaction:
        transaction.set_loads(_read_undelegated_lsps(document.get("undelegated_lsps") or {}))
    ted.drain_queue()  # The searches rebuild the triggers of the policies that need a path.
    return ted.state


def iter_state_entries(state: State) -> Iterator[tuple[str, Any]]:
    """Yield the parts of a backup that a simulation needs, as small values with a table's name."""
    yield from (("nodes", encode_node(node)) for node in state.reported.nodes.values())
    yield from (("links", encode_link(link)) for link in state.reported.links.values())
    yield from (("overrides", entry) for entry in encode_overrides(state.overrides))
    yield from (("demands", encode_demand(demand)) for demand in state.demands.values())
    yield from (("reservations", encode_policy(policy)) for policy in state.policies.values())
    yield from (("undelegated_lsps", msgspec.to_builtins(item)) for item in state.loads.items())


def assemble_state(entries: Iterable[tuple[str, Any]]) -> State:
    """Return the state for which `iter_state_entries` yielded `entries`."""
    tables: defaultdict[str, list[Any]] = defaultdict(list)
    for table, entry in entries:
        tables[table].append(entry)
    return build_backup_state(
        {
            "format": FORMAT,
            "topology": {"nodes": tables["nodes"], "links": tables["links"]},
            "overrides": tables["overrides"],
            "demands": tables["demands"],
            "reservations": tables["reservations"],
            "undelegated_lsps": dict(tables["undelegated_lsps"]),
        }
    )


def _read_undelegated_lsps(document: object) -> dict[str, UndelegatedLsp]:
    try:
        lsps = msgspec.convert(document, dict[str, UndelegatedLsp])
        for lsp in lsps.values():
            parse_quantity("bandwidth", lsp.bandwidth)
    except (msgspec.ValidationError, NmmcpError, UnicodeEncodeError) as error:
        raise NmmcpError(f"undelegated_lsps: {error}") from None
    return lsps


def remove_planned_traffic(state: State, kept_demands: Mapping[str, Demand]) -> State:
    """Return `state` with only `kept_demands`, and without the policies of an applied plan."""
    copy = Ted(state).copy()
    with copy.begin_transaction() as transaction:
        transaction.demands = kept_demands
        for policy in state.policies.values():
            if policy.origin == PLAN:
                transaction.remove(policy.name)
    copy.drain_queue()
    return copy.state


def simulate_update(state: State, changes: Sequence[Mapping[str, Any]], margin: float) -> State:
    """Return the state after `update`, once routers have confirmed and hold-downs have passed."""
    copy = Ted(state).copy()
    run = simulate_write(copy, Write(partial(update_network, changes)))
    if any(policy.is_reoptimized for policy in copy.state.policies.values()):
        predict_later_moves(copy, run.deltas[0], margin)
    copy.drain_queue()
    return copy.state
