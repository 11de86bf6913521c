"""The result of parsing a topology file."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from nmmcp.errors import NmmcpError
from nmmcp.formats.columns import Column
from nmmcp.formats.demands import NoDemandsError
from nmmcp.network.demands import Traffic
from nmmcp.network.model import Network


@dataclass(frozen=True)
class ParsedTopology:
    format: str
    network: Network
    columns: Sequence[Column] = ()
    """The mapping of the links' columns or attributes, if the format does not fix it."""
    demand_reader: Callable[[Network], Traffic] | None = None
    """Reads the embedded demands on request, so that invalid demands do not fail `load`."""
    may_be_empty: bool = False
    """Whether the file is valid without links, as is the export of an empty daemon."""

    def require_links(self) -> None:
        """Raise NmmcpError if there are no links. The notes say which were left out, and why."""
        if not (self.network.links or self.may_be_empty):
            causes = "".join(f"; {note}" for note in self.network.notes)
            raise NmmcpError(f"the file gives no links, when read as {self.format}{causes}")

    def read_embedded_demands(self) -> Traffic | None:
        with suppress(NoDemandsError):
            return self.demand_reader(self.network) if self.demand_reader else None
        return None
