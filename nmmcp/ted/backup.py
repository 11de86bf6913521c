"""Encodes the whole state as one backup document, and decodes and validates one."""

from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy, replace
from typing import Any

import msgspec

from nmmcp.errors import NmmcpError, format_value
from nmmcp.network import fields
from nmmcp.network.demands import Demand, encode_demand, read_demands
from nmmcp.network.document import from_document, to_document
from nmmcp.network.model import Network
from nmmcp.network.overrides import Overrides, apply_overrides, encode_overrides, read_overrides
from nmmcp.network.units import parse_quantity
from nmmcp.policies.events import PathEvent
from nmmcp.policies.ledger import MAX_POLICIES
from nmmcp.policies.model import MAX_NAME_LENGTH, Policy
from nmmcp.policies.serialization import decode_policy, encode_policy
from nmmcp.routing.request import POLICY_REQUEST_OPTIONS
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.history import Histories, iterate_events, read_histories
from nmmcp.ted.journal.backups import read_entries
from nmmcp.ted.journal.entries import Entry, Journal
from nmmcp.ted.records import RECORD_TYPES, UNRESTORED_TABLES, Records
from nmmcp.ted.state import State
from nmmcp.ted.transaction import Transaction

FORMAT = "nmmcp-backup/1"

_MAX_REQUEST_DEPTH = 4

_Path = dict[str, Any] | None
_EventRow = tuple[str, float, int, str, str, _Path, _Path, list[str] | None]


class Backup(msgspec.Struct, frozen=True):
    network: Network
    overrides: Overrides
    demands: Sequence[Demand]
    policies: Mapping[str, Policy]
    records: Records
    histories: Histories
    journal: list[Entry]


def to_backup(state: State) -> dict[str, Any]:
    backup = {
        "format": FORMAT,
        "version": state.snapshot.version,
        "topology": to_document(state.reported),
        "demands": [encode_demand(demand) for demand in state.demands.values()],
        "reservations": [encode_policy(policy) for policy in state.policies.values()],
    }
    if state.overrides:
        backup["overrides"] = encode_overrides(state.overrides)
    records = {
        table: deepcopy(dict(rows.items()))
        for table, rows in state.records.items()
        if rows and table not in UNRESTORED_TABLES
    }
    if records:
        backup["records"] = records
    if state.histories:
        events = list(iterate_events(state.histories))
        backup["histories"] = msgspec.json.decode(msgspec.json.encode(events))
    if state.journal:
        backup["journal"] = msgspec.to_builtins(list(state.journal))
    if state.loads:  # For simulation. `restore` ignores them, since routers report them again.
        lsps = msgspec.json.encode(dict(state.loads.items()))
        backup["undelegated_lsps"] = msgspec.json.decode(lsps)
    return backup


def read_backup(backup: object) -> Backup:
    """Decode and validate a backup document."""
    given = fields.read_mapping("backup", backup)
    if given.get("format") != FORMAT:
        raise NmmcpError(f"format is {format_value(given.get('format'))}; a backup's is {FORMAT!r}")
    network = from_document(given.get("topology"))
    overrides = read_overrides(given.get("overrides") or [])
    demands = read_demands(given.get("demands"), None)
    records = _read_records(given.get("records") or {})
    policies: dict[str, Policy] = {}
    entries = fields.read_collection("reservations", given.get("reservations"), MAX_POLICIES)
    for index, entry in enumerate(entries):
        try:
            policy = _validate_policy(decode_policy(fields.read_mapping("a policy", entry)))
            if policies.setdefault(policy.name, policy) is not policy:
                raise NmmcpError(f"the name {format_value(policy.name)} is repeated")
        except NmmcpError as error:
            raise error.at(f"reservations[{index}]") from None
    histories = _read_histories(given.get("histories") or [])
    return Backup(
        network=network,
        overrides=overrides,
        demands=demands,
        policies=policies,
        records=records,
        histories={name: events for name, events in histories.items() if name in policies},
        journal=read_entries(given.get("journal") or []),
    )


def _read_histories(document: object) -> Histories:
    try:
        rows = msgspec.json.decode(msgspec.json.encode(document), type=list[_EventRow])
    except (msgspec.MsgspecError, TypeError, ValueError, RecursionError) as error:
        raise NmmcpError(f"histories: {error}") from None
    return read_histories(rows)


def _read_records(document: object) -> Records:
    """Validate each record against its table's type. A table unknown here is kept as plain data."""
    records: dict[str, dict[str, Any]] = {}
    for table, rows in fields.read_mapping("records", document).items():
        fields.read_name("a key of records", table)
        checked_rows = records[table] = {}
        for key, record in fields.read_mapping(f"records.{table}", rows).items():
            try:
                fields.read_name("a key", key, MAX_NAME_LENGTH)
                if table in RECORD_TYPES:
                    msgspec.convert(record, RECORD_TYPES[table])
                checked_rows[key] = msgspec.json.decode(msgspec.json.encode(record))
            except (
                msgspec.MsgspecError,
                NmmcpError,
                TypeError,
                ValueError,
                RecursionError,
            ) as error:
                raise NmmcpError(f"records.{table}[{format_value(key)}]: {error}") from None
    return records


def build_stored_state(
    network: Network,
    overrides: Overrides,
    policies: Iterable[Policy],
    histories: Mapping[str, tuple[PathEvent, ...]],
    demands: Iterable[Demand],
    version: int,
    settings: Settings,
) -> State:
    """Rebuild a state from a store's tables. `network` is without the overrides."""
    snapshot = Snapshot(apply_overrides(network, overrides), settings, reported=network)
    demands_by_id = {demand.id: demand for demand in demands}
    transaction = Transaction(State(snapshot, demands=demands_by_id, overrides=overrides))
    transaction.version = version
    for policy in policies:
        transaction.store(policy)
    return replace(transaction.build_state(), histories=histories)


def build_backup_state(document: Mapping[str, Any], settings: Settings) -> State:
    """Return the state that `to_backup` encoded in this release, with its version and journal."""
    backup = read_backup(document)
    state = build_stored_state(
        backup.network,
        backup.overrides,
        backup.policies.values(),
        backup.histories,
        backup.demands,
        document["version"],
        settings,
    )
    return replace(state, records=backup.records, journal=Journal(backup.journal))


def _validate_policy(policy: Policy) -> Policy:
    """A policy that stays down is never checked against the network, so check its form here."""
    request = policy.request
    fields.read_name("name", policy.name, MAX_NAME_LENGTH)
    fields.read_name("src", request.get("src"))
    if "dsts" in request:
        fields.read_distinct_items("dsts", request["dsts"], fields.read_name)
    else:
        fields.read_name("dst", policy.endpoint)
    _validate_plain_data("request", request, _MAX_REQUEST_DEPTH)
    uses_ecmp = any(map(request.get, POLICY_REQUEST_OPTIONS)) and not request.get("single_branch")
    if policy.attributes.disjoint_by and (
        uses_ecmp or request.get("algorithm", "exact") != "exact"
    ):
        raise NmmcpError("a group or a standby needs an exact search, and single_branch for SIDs")
    if request.get("maximize"):
        policy.attributes.check_allows_maximize()
    amounts = {
        option: {
            metric: parse_quantity(metric, value)
            for metric, value in fields.read_mapping(option, given).items()
        }
        for option, given in request.items()
        if option in ("bounds", "at_least")
    }
    return replace(policy, request={**request, **amounts})


def _validate_plain_data(field: str, value: object, depth: int) -> None:
    if isinstance(value, dict) and depth:
        for key, item in value.items():
            _validate_plain_data(fields.read_name(f"a key of {field}", key), item, depth - 1)
    elif isinstance(value, list | tuple) and depth:
        for item in value:
            _validate_plain_data(field, item, depth - 1)
    elif isinstance(value, str):
        fields.read_name(field, value)
    elif type(value) is int:
        fields.read_integer(field, value)
    elif value is not None and not isinstance(value, bool):
        parse_quantity(field, value)
