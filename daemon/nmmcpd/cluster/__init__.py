"""Runs several daemons as one service, with the state in etcd.

Invariants: a version number names one state on all members; a write is acknowledged only once
etcd has it; at most one member leads at a time.

etcd          The client of etcd's JSON gateway.
log           The layout of versions, checkpoints and plans as keys.
member        The lease, the view of the live keys, and the leader election.
ranges        The version numbers that are reserved for use without etcd.
divergence    The changes made without etcd, and their merge into the replicated state.
compaction    The removal of etcd's old revisions.
plan_sharing  The replication of the leader's plan.
sample_sharing  The relay of traffic samples to the other members.
upgrade       The conversion of a state from format 1.
store         The `Store` that uses all of these.
"""

import re
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial

from nmmcp.errors import NmmcpError, format_value
from nmmcp.ted.state import State
from nmmcpd.core.store import Store

_DEFAULT_NAME = "default"
_DEPENDENT_FLAGS = (
    "cluster",
    "etcd_ca",
    "etcd_cert",
    "etcd_key",
    "etcd_user",
    "etcd_password_file",
)


def add_flags(parser: ArgumentParser) -> None:
    add_argument = parser.add_argument_group("a cluster").add_argument
    help_text = "keep the state in etcd, and share it; separate several URLs by commas"
    add_argument("--etcd", metavar="URL", action="append", help=help_text)
    help_text = f"daemons with the same name are one service (default: {_DEFAULT_NAME})"
    add_argument("--cluster", metavar="NAME", help=help_text)
    add_argument("--etcd-ca", metavar="FILE", help="the CA that signs etcd's certificates")
    add_argument("--etcd-cert", metavar="FILE", help="the client certificate for etcd")
    add_argument("--etcd-key", metavar="FILE", help="its private key")
    add_argument(
        "--etcd-user", metavar="NAME", help="the user, where etcd has authentication enabled"
    )
    add_argument("--etcd-password-file", metavar="FILE", help="that user's password")


def configure(flags: Namespace) -> Callable[[State], Store] | None:
    """Validate `flags`. Return a function that opens the store, or None without --etcd."""
    if not flags.etcd:
        if dependent_flags := [
            name for name in _DEPENDENT_FLAGS if getattr(flags, name) is not None
        ]:
            raise NmmcpError(f"--{dependent_flags[0].replace('_', '-')} needs --etcd")
        return None
    if flags.state is not None:
        raise NmmcpError("give --etcd or --state, not both; backup and restore move the state")
    name = _DEFAULT_NAME if flags.cluster is None else flags.cluster
    if not re.fullmatch(r"[\w.-]{1,64}", name, re.ASCII):
        raise NmmcpError(
            f"--cluster: {format_value(name)} is not 1 to 64 letters, digits, . _ or -"
        )
    try:
        from nmmcpd.cluster.etcd import Etcd, read_connection_settings
    except ModuleNotFoundError as error:
        raise NmmcpError(f"--etcd needs {error.name}: pip install 'nmmcp[etcd]'") from None
    from nmmcpd.cluster.store import EtcdStore

    return partial(EtcdStore, Etcd(read_connection_settings(flags)), name)
