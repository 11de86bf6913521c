"""Replaces the state with a backup, without undoing drains or failures unless forced."""

from collections.abc import Iterator

from msgspec.structs import replace

from nmmcp.errors import ErrorCode, NmmcpError
from nmmcp.network.model import Link, Node
from nmmcp.network.overrides import apply_overrides
from nmmcp.policies.model import DELEGATED, CandidatePath, Policy
from nmmcp.ted.backup import Backup
from nmmcp.ted.history import merge_histories
from nmmcp.ted.journal.backups import import_entries
from nmmcp.ted.records import UNRESTORED_TABLES
from nmmcp.ted.state import State
from nmmcp.ted.transaction import Transaction
from nmmcp.ted.writes import Result

_MAX_NAMED_REVERSALS = 20


def restore_backup(backup: Backup, may_revert: bool, transaction: Transaction) -> Result:
    """Without `may_revert`, refuse to end a drain or maintenance, or to undo a failure."""
    before = transaction.before
    transaction.cause = "restore was called"
    for policy in list(transaction.policies.values()):
        if policy.name in backup.policies or not _is_delegated_now(policy):
            transaction.remove(policy.name)
    for policy in backup.policies.values():
        transaction.check_claims(policy)
        # `put` carries over what the head-end has now.
        primary = CandidatePath(policy.primary.intended)
        standby = CandidatePath(policy.standby.intended)
        transaction.put(replace(policy, primary=primary, standby=standby, head_end=None))
    transaction.replace_network(backup.network, backup.overrides)
    reversals = _format_reversals(list(_iterate_reversals(before, transaction, backup)))
    if reversals and not may_revert:
        raise NmmcpError(
            f"the backup would {reversals}; give force to restore it", ErrorCode.CONFLICT
        )
    transaction.demands = {demand.id: demand for demand in backup.demands}
    for table in sorted({*before.records, *backup.records} - UNRESTORED_TABLES):
        transaction.records.replace_table(table, backup.records.get(table, {}))
    transaction.replace_history(
        merge_histories(before.histories, backup.histories),
        import_entries(
            before.journal,
            backup.journal,
            apply_overrides(backup.network, backup.overrides),
            backup.policies.values(),
        ),
    )
    return {"warnings": [f"the backup will {reversals}"]} if reversals else {}


def _is_delegated_now(policy: Policy) -> bool:
    return policy.origin == DELEGATED and policy.primary.installed is not None


def _iterate_reversals(before: State, transaction: Transaction, backup: Backup) -> Iterator[str]:
    restored_windows = backup.records.get("maintenance", {})
    for name, window in before.records.get("maintenance", {}).items():
        if name not in restored_windows:
            yield f"cancel the maintenance {name}"
        elif restored_windows[name] != window:
            yield f"change the maintenance {name}"
    current, restored = before.snapshot.network, transaction.snapshot.network
    for node in current.nodes.values():
        yield from _compare_elements("node", node, restored.nodes.get(node.id))
    for link in current.links.values():
        yield from _compare_elements("link", link, restored.links.get(link.id))


def _compare_elements(
    kind: str, current: Node | Link, restored: Node | Link | None
) -> Iterator[str]:
    if restored is not None and restored.up and not current.up:
        yield f"return the down {kind} {current.id} to service"
    if restored is not None and current.drained and not restored.drained:
        yield f"end the drain of {kind} {current.id}"


def _format_reversals(reversals: list[str]) -> str:
    omitted_count = len(reversals) - _MAX_NAMED_REVERSALS
    suffix = f", and undo {omitted_count} more" if omitted_count > 0 else ""
    return ", ".join(reversals[:_MAX_NAMED_REVERSALS]) + suffix
