"""Reads the journal in a backup, and merges it into the local journal."""

import zlib
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from time import time_ns

import msgspec
from msgspec.structs import replace

from nmmcp.errors import NmmcpError
from nmmcp.network import fields
from nmmcp.network.document import encode_link, encode_node
from nmmcp.network.model import Network
from nmmcp.policies.model import Policy
from nmmcp.policies.serialization import encode_policy
from nmmcp.ted.journal.entries import (
    Change,
    Entry,
    FormerPolicy,
    Journal,
    PolicyChange,
    decode_rows,
    decompress_rows,
    encode_rows,
)

_MAX_ENTRIES = 5_000_000
_MAX_TOTAL_BYTES = 2 << 30
_MAX_CLOCK_SKEW_US = 366 * 86_400 * 1_000_000


def read_entries(document: object) -> list[Entry]:
    """Decode and validate the `journal` of a backup."""
    entries = []
    total_bytes = 0
    max_time_us = time_ns() // 1000 + _MAX_CLOCK_SKEW_US
    for index, encoded in enumerate(fields.read_collection("journal", document, _MAX_ENTRIES)):
        try:
            entry = msgspec.convert(encoded, Entry)
            fields.read_integer("time_us", entry.time_us, 0, max_time_us)
            fields.read_integer("version", entry.version)
            for data, row_type in (
                (entry.changes, Change),
                (entry.policy_changes, PolicyChange),
                (entry.former_policies, FormerPolicy),
            ):
                text = decompress_rows(data)
                total_bytes += len(text)
                if total_bytes > _MAX_TOTAL_BYTES:
                    raise ValueError(f"the journal expands to over {_MAX_TOTAL_BYTES >> 30} GiB")
                for _ in decode_rows(text, row_type):
                    pass
        except (msgspec.MsgspecError, NmmcpError, ValueError, RecursionError, zlib.error) as error:
            raise NmmcpError(f"journal[{index}]: {error}") from None
        entries.append(entry)
    return entries


def import_entries(
    journal: Journal, entries: list[Entry], network: Network, policies: Iterable[Policy]
) -> Journal:
    """Return `journal` with the backup's `entries` that it lacks.

    `network` and `policies` are the backup's, on which its last entries are undone.
    """
    known_keys = {(entry.version, entry.time_us) for entry in journal}
    imported: list[Entry] = []
    run: list[Entry] = []  # Entries that can be undone from the next checkpoint.
    for entry in entries:
        if entry.is_checkpoint:
            if run:
                imported += [*run, replace(entry, version=run[-1].version, time_us=run[-1].time_us)]
            run = []
        elif (entry.version, entry.time_us) in known_keys:
            run = []
        else:
            run.append(entry)
            known_keys.add((entry.version, entry.time_us))
    if run:
        imported += [*run, _build_checkpoint(run[-1], network, policies)]
    if not imported:
        return journal
    return Journal(
        chain(
            islice(journal, journal.imported_count),
            (replace(entry, is_imported=True) for entry in imported),
            islice(journal, journal.imported_count, None),
        )
    )


def _build_checkpoint(last: Entry, network: Network, policies: Iterable[Policy]) -> Entry:
    def iterate_changes() -> Iterator[Change]:
        for node in network.nodes.values():
            yield Change("node", node.id, encode_node(node), None)
        for link in network.links.values():
            yield Change("link", link.id, encode_link(link), None)

    return Entry(
        version=last.version,
        previous_version=last.version,
        time_us=last.time_us,
        changes=encode_rows(iterate_changes()),
        former_policies=encode_rows(
            FormerPolicy(policy.name, encode_policy(policy)) for policy in policies
        ),
        is_checkpoint=True,
    )
