"""The lab's topology, policies and demands, and the FRR configuration of each router."""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

HEAD, TAIL = 1, 4
PCE_ADDRESS, HEAD_ADDRESS = "10.0.99.2", "10.0.99.1"
SECONDARY_PCE_ADDRESS = "10.0.99.3"
PCE_IPV6_ADDRESS, HEAD_IPV6_ADDRESS = "fc00:99::2", "fc00:99::1"
TAIL_IPV6_ADDRESS = "fc00:44::1"  # IS-IS does not advertise it, so only an SRv6 route reaches it.
SRGB_BASE = 16000
BANDWIDTH_BYTES = 1_000_000
FLEX_ALGORITHM = 128
"""In IS-IS, this algorithm minimises the IGP metric and excludes the red subnets."""


class Igp(StrEnum):
    OSPF = "ospf"
    ISIS = "isis"

    @property
    def daemon(self) -> str:
        return f"{self}d"


class Subnet(NamedTuple):
    """A point-to-point link, or a LAN if `ends` has over two routers. `delay` is in µs.

    `area` applies to OSPF, and `is_red`, which sets admin group 0, to IS-IS.
    """

    ends: tuple[int, ...]
    igp: int
    te: int
    delay: int
    area: int = 0
    is_red: bool = False

    @property
    def is_lan(self) -> bool:
        return len(self.ends) > 2

    def get_address(self, router: int) -> str:
        return f"10.{self.ends[0]}.{self.ends[-1]}.{router}"

    def get_interface(self, router: int) -> str:
        return "lan" if self.is_lan else f"to-r{sum(self.ends) - router}"


# No two routers share more than one subnet, so a pair of routers names a link.
LAN = Subnet((2, 5, 6), igp=200, te=10, delay=15_000)
SUBNETS = (
    # The IGP shortest path; over both bounds.
    Subnet((1, 4), igp=100, te=100, delay=60_000, is_red=True),
    Subnet((1, 5), igp=130, te=10, delay=40_000, is_red=True),  # Via r5 exceeds the delay bound.
    Subnet((5, 4), igp=90, te=10, delay=40_000),
    Subnet((1, 6), igp=120, te=10, delay=5_000),  # Via r6 exceeds the TE bound.
    Subnet((6, 4), igp=120, te=70, delay=5_000),
    # The best feasible path. With costs read modulo 256, it would be the IGP shortest path.
    Subnet((1, 2), igp=260, te=15, delay=10_000),
    Subnet((2, 4), igp=260, te=15, delay=10_000),
    LAN,  # The second best is r1, r6, r2, r4.
    # The third. r4's node SID is not flooded in this OSPF area, so r3 has no label for it.
    Subnet((1, 3), igp=300, te=20, delay=20_000, area=1),
    Subnet((3, 4), igp=300, te=20, delay=20_000, area=1),
)
ROUTERS = sorted({end for subnet in SUBNETS for end in subnet.ends})


class Policy(NamedTuple):
    """A request for the path with the least IGP metric within `max_te` and `max_delay`."""

    name: str
    color: int
    max_te: int
    max_delay: int
    tail: int = TAIL

    @property
    def binding_sid(self) -> int:
        return 1000 + self.color


VOICE = Policy("voice", color=1, max_te=50, max_delay=50_000)
VIDEO = Policy("video", color=2, max_te=100, max_delay=15_000)
# These bounds admit every path, so only the algorithm excludes the direct link.
FLEX = Policy("flex", color=3, max_te=1000, max_delay=1_000_000)


class Demand(NamedTuple):
    """Traffic from the head-end to an address of the tail, which OSPF announces."""

    name: str
    address: str
    bandwidth: str
    bounds: dict[str, int]


# Together they exceed the direct link's 8G. The only feasible solution routes bulk via r6.
BULK = Demand("bulk", "10.44.0.1", "4G", {"igp": 250, "delay": 70_000})
WEB = Demand("web", "10.44.0.2", "5G", {"hops": 1})
DEMANDS = (BULK, WEB)


def get_router_id(router: int) -> str:
    return f"10.255.0.{router}"


def list_subnets(router: int) -> list[Subnet]:
    return [subnet for subnet in SUBNETS if router in subnet.ends]


def get_subnet(router: int, neighbor: int) -> Subnet:
    return next(subnet for subnet in list_subnets(router) if neighbor in subnet.ends)


def get_flex_index(router: int) -> int:
    """Return the index of the node SID of `router` in FLEX_ALGORITHM."""
    return 100 + router


def get_locator(router: int) -> str:
    """Return the first 48 bits of the SRv6 SIDs of `router`: the block and its node ID."""
    return f"fcbb:bb00:{router}"


def format_router_config(router: int, igp: Igp) -> str:
    return format_ospf_config(router) if igp is Igp.OSPF else _format_isis_config(router)


def format_ospf_config(router: int) -> str:
    interfaces = "".join(_format_ospf_interface(subnet, router) for subnet in list_subnets(router))
    return f"""{interfaces}
interface lo
 ip ospf area {min(subnet.area for subnet in list_subnets(router))}
exit
router ospf
 ospf router-id {get_router_id(router)}
 timers throttle lsa all 100
 timers lsa min-arrival 0
 capability opaque
 mpls-te on
 mpls-te router-address {get_router_id(router)}
 router-info area
 segment-routing on
 segment-routing global-block {SRGB_BASE} {SRGB_BASE + 7999}
 segment-routing node-msd 8
 segment-routing prefix {get_router_id(router)}/32 index {router}
exit
"""


# The long dead interval keeps neighbours up on a busy host; a link failure is a loss of carrier.
# A DR-eligible router waits one dead interval before election, so all start with priority 0.
def _format_ospf_interface(subnet: Subnet, router: int) -> str:
    return f"""
interface {subnet.get_interface(router)}
 ip ospf {"priority 0" if subnet.is_lan else "network point-to-point"}
 ip ospf cost {subnet.igp}
 ip ospf hello-interval 1
 ip ospf dead-interval 300
 ip ospf area {subnet.area}
 link-params
  enable{_format_te_attributes(subnet)}
 exit-link-params
exit
"""


def _format_te_attributes(subnet: Subnet) -> str:
    return f"""
  metric {subnet.te}
  delay {subnet.delay}
  max-bw 1.25e9
  max-rsv-bw 1e9"""


# All routers are in level 1, since isisd elects no Flex-Algo definition in level 2.
# Without the SID format, zebra numbers the uA functions from 1, and they overlap the node IDs.
def _format_isis_config(router: int) -> str:
    interfaces = "".join(_format_isis_interface(subnet, router) for subnet in list_subnets(router))
    prefix = f"{get_router_id(router)}/32"
    return f"""
affinity-map red bit-position 0
segment-routing
 srv6
  locators
   locator main
    prefix {get_locator(router)}::/48 block-len 32 node-len 16 func-bits 16
    behavior usid
    format usid-f3216
   exit
  exit
 exit
exit
router isis lab
 is-type level-1
 lsp-gen-interval 1
 net 49.0001.0000.0000.{router:04}.00
 mpls-te on
 mpls-te router-address {get_router_id(router)}
 flex-algo {FLEX_ALGORITHM}
  dataplane sr-mpls
  advertise-definition
  affinity exclude-any red
 exit
 segment-routing on
 segment-routing global-block {SRGB_BASE} {SRGB_BASE + 7999}
 segment-routing node-msd 8
 segment-routing prefix {prefix} index {router}
 segment-routing prefix {prefix} algorithm {FLEX_ALGORITHM} index {get_flex_index(router)}
 segment-routing srv6
  locator main
 exit
exit
interface lo
 ip router isis lab
 isis passive
exit
{interfaces}"""


def _format_isis_interface(subnet: Subnet, router: int) -> str:
    return f"""
interface {subnet.get_interface(router)}
 ip router isis lab
 ipv6 router isis lab
 {"" if subnet.is_lan else "isis network point-to-point"}
 isis metric {subnet.igp}
 isis hello-interval 2
 isis hello-multiplier 100
 link-params{_format_te_attributes(subnet)}
  {"affinity red" if subnet.is_red else ""}
 exit-link-params
exit
"""


def format_link_delay(router: int, neighbor: int, delay: int) -> str:
    """Return the configuration by which `router` advertises `delay`, in microseconds."""
    interface = get_subnet(router, neighbor).get_interface(router)
    return f"interface {interface}\n link-params\n  delay {delay}\n exit-link-params\nexit\n"


def format_link_capacity(router: int, neighbor: int, capacity: int) -> str:
    """Return the configuration by which `router` advertises `capacity`, in bit/s."""
    interface = get_subnet(router, neighbor).get_interface(router)
    setting = f"max-rsv-bw {capacity // 8}"
    return f"interface {interface}\n link-params\n  {setting}\n exit-link-params\nexit\n"


DESIGNATED_ROUTER = """
interface lan
 ip ospf priority 1
exit
"""


def format_steering_route(demand: Demand, color: int) -> str:
    """Return the static route that steers `demand` into the SR policy with `color`."""
    return f"ip route {demand.address}/32 {get_router_id(TAIL)} color {color}\n"


def format_pathd_config(policy: Policy | None, pces: Sequence[str] = (PCE_ADDRESS,)) -> str:
    """Return the head-end's PCEP sessions and any `policy`. `pces` is in order of preference."""
    sessions = "".join(
        f"""
   pce nmmcpd{number}
    address ip {address}
    source-address ip {get_router_id(HEAD)}
    pce-initiated
    timer delegation-timeout 1
   exit"""
        for number, address in enumerate(pces, 1)
    )
    peers = "".join(
        f"\n    peer nmmcpd{number} precedence {10 * number}" for number in range(1, len(pces) + 1)
    )
    # Without an IPv6 router id, pathd waits 18 s before it connects.
    return f"""
ipv6 router-id fc00::{HEAD}
segment-routing
 traffic-eng{_format_policy(policy) if policy else ""}
  pcep{sessions}
   pcc{peers}
   exit
  exit
 exit
exit
"""


def _format_policy(policy: Policy) -> str:
    return f"""
  policy color {policy.color} endpoint {get_router_id(policy.tail)}
   name {policy.name}
   binding-sid {policy.binding_sid}
   candidate-path preference 100 name bounded dynamic
    bandwidth {BANDWIDTH_BYTES} required
    metric bound te {policy.max_te} required
    metric bound pd {policy.max_delay} required
    metric igp 0
   exit
  exit"""
