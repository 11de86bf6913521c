"""Compacts etcd, which otherwise keeps every overwritten or deleted value until it is full."""

import logging
from time import monotonic

from nmmcpd.cluster.etcd import Etcd, EtcdError, GrpcCode

COMPACTION_BYTES = 4 << 20
_PROBE_INTERVAL_SECONDS = 60.0
_DENIED_WARNING = (
    "etcd does not let this user compact its history, so it may fill up;"
    " start etcd with --auto-compaction-retention=10m, or give the user the role root"
)

log = logging.getLogger("nmmcpd")


class Compactor:
    """Compacts whenever this member has written COMPACTION_BYTES of any kind.

    Each compaction keeps the revisions since the previous one, for watchers that lag.
    """

    def __init__(self, etcd: Etcd, prefix: str, revision: int) -> None:
        self._etcd = etcd
        self._prefix = prefix
        self._target_revision = revision
        self._counted_bytes = 0
        self._denied_revision = 0
        self._next_probe_time = 0.0
        self.warning: str | None = None
        """Set from the first denied compaction until etcd is seen to have been compacted."""

    def compact_if_due(self, revision: int) -> None:
        """`revision` is etcd's current revision. Raise EtcdError if etcd is unreachable."""
        written_bytes = self._etcd.written_bytes
        if written_bytes - self._counted_bytes >= COMPACTION_BYTES:
            self._compact(revision)
            self._counted_bytes = written_bytes
            self._target_revision = revision
        if self.warning and monotonic() >= self._next_probe_time:
            self._next_probe_time = monotonic() + _PROBE_INTERVAL_SECONDS
            if self._etcd.is_compacted(self._prefix, self._denied_revision):
                log.info("etcd's history has been compacted")
                self.warning = None

    def _compact(self, current_revision: int) -> None:
        try:
            self._etcd.compact(self._target_revision)
        except EtcdError as error:
            if error.grpc_code == GrpcCode.OUT_OF_RANGE:  # A later revision is already compacted.
                return
            if error.grpc_code != GrpcCode.PERMISSION_DENIED:
                raise
            if not self._denied_revision:
                log.warning("%s", _DENIED_WARNING)
                self._denied_revision = current_revision
                self.warning = _DENIED_WARNING
