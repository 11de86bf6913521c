"""The symbolic names of initiated LSPs, and the policy names of delegated ones."""

from zlib import crc32

from nmmcp.policies.model import Role

MAX_SYMBOLIC_NAME_BYTES = 63
"""FRR stores and reports no more than this."""
_SUFFIXES = {Role.PRIMARY: "", Role.STANDBY: "#standby"}


def get_full_name(policy_name: str, role: Role) -> str:
    return policy_name + _SUFFIXES[role]


def get_symbolic_name(policy_name: str, role: Role) -> str:
    """Return the name of a candidate path's LSP. A long one ends in a checksum of the whole."""
    full_name = get_full_name(policy_name, role)
    if len(encoded := full_name.encode()) <= MAX_SYMBOLIC_NAME_BYTES:
        return full_name
    ending = f"~{crc32(encoded):08x}{_SUFFIXES[role]}"
    return encoded[: MAX_SYMBOLIC_NAME_BYTES - len(ending)].decode(errors="ignore") + ending


def remove_standby_suffix(symbolic_name: str) -> str:
    return symbolic_name.removesuffix(_SUFFIXES[Role.STANDBY])


def split_delegated_name(policy_name: str) -> tuple[str, str]:
    """Return the ADDRESS and NAME of `pcep/ADDRESS/NAME`."""
    address, _, lsp_name = policy_name.partition("/")[2].partition("/")
    return address, lsp_name
