"""Completes a state that was replayed from records of format 1."""

from nmmcp.ted.state import State
from nmmcp.ted.transaction import Transaction


def reencode_segment_lists(state: State) -> State:
    """Return `state`, at the same version, with every segment list computed on its network.

    Format 1 stores no lists, so the replay has computed each on the network of an earlier version.
    """
    transaction = Transaction(state)
    transaction.version = state.snapshot.version
    for policy in state.policies.values():
        primary, standby = policy.primary.intended, policy.standby.intended
        if primary is not None and policy.options.get("segments"):
            transaction.store(
                policy.copy_with_paths(
                    primary.copy_with_segments(None), standby and standby.copy_with_segments(None)
                )
            )
    return transaction.build_state()
