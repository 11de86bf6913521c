"""Applies the topology and demand files as diffs against their last applied content.

That content is the baseline. A durable store keeps it with the state, so that an edit made while
the daemon was stopped can be told from a client's update.
"""

import logging
import zlib
from base64 import b64decode, b64encode
from contextlib import suppress
from functools import cached_property
from hashlib import sha256

import msgspec

from nmmcp.errors import NmmcpError, UnsavedError
from nmmcp.network.demands import Demand, encode_demand
from nmmcp.network.document import read_document, to_document
from nmmcp.network.loss import describe_suspect_loss, diff_networks
from nmmcp.network.model import Network
from nmmcp.ted.database import Ted
from nmmcp.ted.records import RecordsDraft, RecordTable
from nmmcp.ted.state import State
from nmmcpd.core.store import Store

_CHUNK_BYTES = 128 << 10
_MAX_DOCUMENT_BYTES = 1 << 30
_MAX_SUPERSEDED_DIGESTS = 32
_MAX_LOGGED_IDS = 5

log = logging.getLogger("nmmcpd")


class FileVersion(msgspec.Struct, frozen=True, omit_defaults=True):
    """The SHA-256 digests of a file's last applied content and of its predecessors."""

    digest: str
    superseded: tuple[str, ...] = ()


class Chunk(msgspec.Struct, frozen=True):
    """Part of the baseline's topology document, compressed by zlib and encoded in base64."""

    data: str


FILE_VERSIONS = RecordTable("input_files", FileVersion)
BASELINE_CHUNKS = RecordTable("topology_baseline", Chunk)


class FileContents:
    """What the files hold. A file that was not read is None."""

    def __init__(
        self, network: Network | None = None, demands: tuple[Demand, ...] | None = None
    ) -> None:
        self.network = network
        self.demands = demands

    def encode_network(self) -> bytes:
        return msgspec.json.encode(to_document(self.network or Network()))

    @cached_property
    def network_digest(self) -> str:
        return sha256(self.encode_network()).hexdigest()

    @cached_property
    def demands_digest(self) -> str:
        entries = [encode_demand(demand) for demand in self.demands or ()]
        return sha256(msgspec.json.encode(entries)).hexdigest()


class FileReports:
    """The caller serialises the calls that write."""

    def __init__(self, ted: Ted, store: Store) -> None:
        self._ted = ted
        self._store = store
        # The baseline for a state that has no record of one.
        self._network: Network | None = None
        self._demands: tuple[Demand, ...] | None = None

    def remove_superseded(self, contents: FileContents) -> FileContents:
        """Omit a file that another member of the cluster has replaced with a newer copy."""
        if not self._store.is_shared:
            return contents
        records = self._ted.state.records
        network, demands = contents.network, contents.demands
        version = FILE_VERSIONS.get(records, "topology")
        if network is not None and version and contents.network_digest in version.superseded:
            log.warning("the cluster has applied a newer topology file; a reload applies this one")
            network = None
        version = FILE_VERSIONS.get(records, "demands")
        if demands is not None and version and contents.demands_digest in version.superseded:
            log.warning("the cluster has applied a newer demand file; a reload applies this one")
            demands = None
        is_unchanged = network is contents.network and demands is contents.demands
        return contents if is_unchanged else FileContents(network, demands)

    def set_initial_baseline(self, contents: FileContents) -> None:
        """At a start, take the files as the baseline of a stored state that has none."""
        state = self._ted.state
        has_baseline = FILE_VERSIONS.get_rows(state.records).__contains__
        if contents.network is not None and state.reported.nodes and not has_baseline("topology"):
            self._network = contents.network
            if diff := diff_networks(state.reported, contents.network):
                ids = ", ".join(entry_id for _, entry_id in list(diff)[:_MAX_LOGGED_IDS])
                log.warning(
                    "the stored topology has no record of the file, and is kept; %d nodes and "
                    "links differ (%s); `nmmcp load` applies the file",
                    len(diff),
                    ids,
                )
        if contents.demands is not None and state.demands and not has_baseline("demands"):
            self._demands = contents.demands
            if contents.demands != tuple(state.demands.values()):
                log.warning(
                    "the stored demands have no record of the file, and are kept; they differ, "
                    "and `nmmcp demands` applies the file"
                )

    def find_suspect_loss(self, contents: FileContents) -> str | None:
        """Return why the edit to the topology file is suspect, or None."""
        state = self._ted.state
        if contents.network is None or not state.reported.links:
            return None
        baseline = self._get_baseline(state, contents)
        return describe_suspect_loss(baseline, diff_networks(baseline, contents.network))

    def preview(self, contents: FileContents) -> State:
        """Return the state that `apply` would leave."""
        copy = Ted(self._ted.state)
        self._write(copy, contents, stores_baseline=False)
        return copy.state

    def apply(self, contents: FileContents) -> None:
        """Apply what has been edited in the files, as one version."""
        self._store.write(lambda: self._write(self._ted, contents, self._store.is_durable), "bulk")
        if contents.network is not None:
            self._network = contents.network
        if contents.demands is not None:
            self._demands = contents.demands

    def _write(self, ted: Ted, contents: FileContents, stores_baseline: bool) -> None:
        state, network, demands = ted.state, contents.network, contents.demands
        is_first = state.snapshot.version == 0 or bool(network and not state.reported.nodes)
        baseline = self._get_baseline(state, contents)
        is_network_edited = network is not None and network != baseline
        are_demands_edited = demands is not None and self._are_demands_edited(state, contents)
        digests: dict[str, str] = {}
        if stores_baseline and network is not None:
            digests["topology"] = contents.network_digest
        if stores_baseline and demands is not None:
            digests["demands"] = contents.demands_digest
        for name, version in FILE_VERSIONS.get_all(state.records).items():
            if digests.get(name) == version.digest:
                del digests[name]
        if not (is_first or is_network_edited or are_demands_edited or digests):
            return
        with suppress(UnsavedError), ted.begin_transaction() as transaction:
            transaction.must_apply = not is_first
            if is_first:
                transaction.cause = "the topology file was loaded"
                transaction.replace_network(network or Network())
            elif network is not None and is_network_edited:
                editor = transaction.create_editor()
                editor.apply_report_diff(baseline, network)
                transaction.edit(editor.finish())
            if demands is not None and are_demands_edited:
                transaction.demands = {demand.id: demand for demand in demands}
            for name, digest in digests.items():
                _put_digest(transaction.records, name, digest)
            if "topology" in digests:
                _put_baseline(transaction.records, contents.encode_network())

    def _are_demands_edited(self, state: State, contents: FileContents) -> bool:
        version = FILE_VERSIONS.get(state.records, "demands")
        if version and self._store.is_durable:
            return version.digest != contents.demands_digest
        return contents.demands != self._demands

    def _get_baseline(self, state: State, contents: FileContents) -> Network:
        version = FILE_VERSIONS.get(state.records, "topology")
        if version and contents.network is not None and self._store.is_durable:
            if version.digest == contents.network_digest:
                return contents.network
            try:
                return _decode_baseline(state)
            except (NmmcpError, ValueError, zlib.error) as error:  # As from an edited backup.
                log.warning("cannot read the stored copy of the topology file: %s", error)
        return self._network or state.reported


def _put_digest(records: RecordsDraft, name: str, digest: str) -> None:
    previous = FILE_VERSIONS.get(records, name)
    digests = (previous.digest, *previous.superseded) if previous else ()
    superseded = tuple(other for other in digests if other != digest)
    FILE_VERSIONS.put(records, name, FileVersion(digest, superseded[:_MAX_SUPERSEDED_DIGESTS]))


def _put_baseline(records: RecordsDraft, document: bytes) -> None:
    text = b64encode(zlib.compress(document, 3)).decode()
    chunks = [text[start : start + _CHUNK_BYTES] for start in range(0, len(text), _CHUNK_BYTES)]
    for index in range(len(chunks), len(BASELINE_CHUNKS.get_rows(records))):
        BASELINE_CHUNKS.delete(records, str(index))
    for index, chunk in enumerate(chunks):
        BASELINE_CHUNKS.put(records, str(index), Chunk(chunk))


def _decode_baseline(state: State) -> Network:
    chunks = BASELINE_CHUNKS.get_all(state.records)
    compressed = b64decode("".join(chunks[key].data for key in sorted(chunks, key=int)))
    document = zlib.decompressobj().decompress(compressed, _MAX_DOCUMENT_BYTES)
    return read_document(msgspec.json.decode(document), consume=True)
