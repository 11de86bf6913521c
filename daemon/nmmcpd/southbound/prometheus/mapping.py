"""Matches a series' router and interface labels to a link. An ambiguous match is no match."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property
from operator import attrgetter

from msgspec import Struct

from nmmcp.api.series import MismatchReason
from nmmcp.errors import NmmcpError, format_value
from nmmcp.formats.source import prefix_errors_with_path, read_text
from nmmcp.formats.syntax import make_line_error
from nmmcp.formats.syntax.table import parse_table
from nmmcp.network.model import Link, Network
from nmmcp.network.names import list_spellings

_COLUMNS = ("router", "interface", "link")
_NODE_NAMES = attrgetter("id", "name", "aliases", "addresses")
_LINK_NAMES = attrgetter("id", "src", "src_addresses")
# A scrape target: [SCHEME://]HOST[:PORT], with an IPv6 address in brackets.
_TARGET = re.compile(r"(?:\w+://)?(?:\[(?P<ipv6>[^]]+)\]|(?P<host>[^:]+))(?::\d+)?")


class Interface(Struct, frozen=True, gc=False):
    """The values of a series' labels."""

    router: str
    name: str


type InterfaceAddresses = Mapping[str, Mapping[str, Collection[str]]]
"""Addresses by router label, and then by interface label."""


def read_mapping_file(path: str, encoding: str | None = None) -> dict[Interface, str]:
    """Return the link id for each interface in the CSV file at `path`."""
    with prefix_errors_with_path(path):
        text = read_text(path, encoding)
        table = parse_table(text, lambda cells: {*map(str.lower, cells)} >= {*_COLUMNS})
        if table is None:
            raise NmmcpError(f"the file needs a header with the columns {', '.join(_COLUMNS)}")
        headings = [heading.lower() for heading in table.headings]
        if repeated := [column for column in _COLUMNS if headings.count(column) > 1]:
            raise make_line_error(table.header_line, f"the column {repeated[0]} is repeated")
        indexes = {column: headings.index(column) for column in _COLUMNS}
        link_ids: dict[Interface, str] = {}
        lines_by_link: dict[str, int] = {}
        for line, cells in table.rows:
            row = {column: cells[index] for column, index in indexes.items()}
            if empty := [column for column in _COLUMNS if not row[column]]:
                raise make_line_error(line, f"{empty[0]} is empty")
            interface = Interface(row["router"], row["interface"])
            if link_ids.setdefault(interface, row["link"]) != row["link"]:
                earlier_line = lines_by_link[link_ids[interface]]
                message = f"line {earlier_line} maps {format_value(interface.name)} to another link"
                raise make_line_error(line, message)
            lines_by_link.setdefault(row["link"], line)
        return link_ids


class LinkMatcher:
    """Caches the matches for one network, mapping file and set of addresses."""

    def __init__(
        self, network: Network, link_ids: Mapping[Interface, str], addresses: InterfaceAddresses
    ) -> None:
        self.network = network
        self.link_ids = link_ids
        self.addresses = addresses
        self._mapped_link_ids = {*link_ids.values()}
        self._nodes: dict[str, str | MismatchReason] = {}
        self._matches: dict[Interface, Link | MismatchReason] = {}

    def try_set_network(self, network: Network) -> bool:
        """Switch to `network` and return True, unless it could change a cached match."""
        if network is not self.network and not (
            _are_equal(_NODE_NAMES, network.nodes, self.network.nodes)
            and _are_equal(_LINK_NAMES, network.links, self.network.links)
        ):
            return False
        self.network = network
        return True

    def match_interface(self, interface: Interface) -> Link | MismatchReason:
        if (match := self._matches.get(interface)) is None:
            match = self._matches[interface] = self._find_link(interface)
        return match

    def _find_link(self, interface: Interface) -> Link | MismatchReason:
        links = self.network.links
        if self.link_ids:
            host = Interface(_get_host(interface.router), interface.name)
            if link_id := self.link_ids.get(interface) or self.link_ids.get(host):
                return links.get(link_id) or MismatchReason.UNKNOWN_LINK
        if (node_id := self._nodes.get(interface.router)) is None:
            node_id = self._nodes[interface.router] = self._find_node(interface.router)
        if isinstance(node_id, MismatchReason):
            return node_id
        addresses = self.addresses.get(interface.router, {}).get(interface.name, ())
        candidates = [links.get(interface.name), links.get(f"{node_id}:{interface.name}")]
        for address in addresses:
            candidates += self._links_by_address.get(address, ())
        matches = {link.id: link for link in candidates if link and link.src == node_id}
        if len(matches) != 1:
            return MismatchReason.SEVERAL_LINKS if matches else MismatchReason.UNKNOWN_INTERFACE
        [link] = matches.values()
        # The mapping file has chosen another series for this link.
        return MismatchReason.SEVERAL_SERIES if link.id in self._mapped_link_ids else link

    def _find_node(self, router: str) -> str | MismatchReason:
        """Try the label, its host, the host without its domain, and the router's addresses."""
        host = _get_host(router)
        short_name, _, domain = host.partition(".")
        is_domain_name = bool(domain) and not domain[-1].isdigit()
        try:
            for name in (router, host, short_name) if is_domain_name else (router, host):
                if node_id := self.network.find(name):
                    return node_id
        except NmmcpError:
            return MismatchReason.AMBIGUOUS_ROUTER
        node_ids = {link.src for link in self._links_by_address.get(list_spellings(host)[-1], ())}
        if not node_ids:
            node_ids = self._find_address_owners(self.addresses.get(router, {}).values())
        if len(node_ids) == 1:
            return node_ids.pop()
        return MismatchReason.AMBIGUOUS_ROUTER if node_ids else MismatchReason.UNKNOWN_ROUTER

    def _find_address_owners(self, address_lists: Iterable[Collection[str]]) -> set[str]:
        """Use only nodes' own addresses: unrelated hosts often reuse a link's private address."""
        network = self.network
        return {
            node_id
            for addresses in address_lists
            for address in addresses
            for node_id in (
                [address] if address in network.nodes else network.owners.get(address, ())
            )
        }

    @cached_property
    def _links_by_address(self) -> dict[str, list[Link]]:
        index: dict[str, list[Link]] = {}
        for link in self.network.links.values():
            for address in link.src_addresses:
                index.setdefault(address, []).append(link)
        return index


def _are_equal[T](
    get_key: Callable[[T], object], first: Mapping[str, T], second: Mapping[str, T]
) -> bool:
    return len(first) == len(second) and all(
        left is right or get_key(left) == get_key(right)
        for left, right in zip(first.values(), second.values(), strict=True)
    )


def _get_host(target: str) -> str:
    match = _TARGET.fullmatch(target)
    return match["ipv6"] or match["host"] if match else target
