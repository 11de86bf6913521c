"""The PCEP tests' topology and helpers, and a PCE without sockets, threads or a clock."""

from struct import pack

import pcc
from pcc import decode_tlvs, encode_object, encode_report, encode_tlv, pack_address
from ted_driver import Ted

import nmmcp
from nmmcp.engine.budget import Budget
from nmmcp.routing.snapshot import Settings, Snapshot
from nmmcp.ted.calls import Handlers
from nmmcp.ted.state import State
from nmmcpd.core.service import Service
from nmmcpd.southbound.pcep.listing import list_lsp_entries
from nmmcpd.southbound.pcep.lsps import LspTable
from nmmcpd.southbound.pcep.messages import PcErr
from nmmcpd.southbound.pcep.peers import Peer
from nmmcpd.southbound.pcep.replies import answer_request_set
from nmmcpd.southbound.pcep.session import PcepSession
from nmmcpd.southbound.pcep.svec import RequestSet


class InProcessPce:
    def __init__(self, topology):
        settings = Settings(tracks_installation=True)
        self.ted = Ted(State(Snapshot(nmmcp.from_document(topology), settings)))
        self.service = Service(self.ted)
        self.table = LspTable(self.service, 0)

    def call(self, method, **options):
        return Handlers(self.ted).bind(method, options)(Budget())

    def run_until_idle(self, now=0):
        """Review until no work is left."""
        for _ in range(20):
            self.ted.drain_queue()
            delay = self.table.reconcile(now)
            if delay is None or delay > 0.1:
                return
        raise AssertionError("the reviews do not converge")


def feed_session(session, data):
    session.receive(data)
    return [event for events in iter(lambda: session.read_events(0), None) for event in events]


def open_session(**capabilities):
    session = PcepSession(0, 0)
    feed_session(session, pcc.encode_open(**capabilities) + pcc.encode_message(pcc.KEEPALIVE))
    session.take_output(0)
    return session


def decode_messages(data):
    messages = []
    while data:
        length = int.from_bytes(data[2:4])
        messages.append(pcc.ReceivedMessage(data[:length]))
        data = data[length:]
    return messages


# Three paths from r1 to r4: via r2 (lowest cost), via r3 (lowest delay), and direct.
VIA_R2 = ["10.1.2.2", "10.2.4.4"]
VIA_R3 = ["10.1.3.3", "10.3.4.4"]
DIRECT = ["10.1.4.4"]
LINKS = {
    (1, 2): (10, 5000),
    (2, 4): (10, 5000),
    (1, 3): (15, 1000),
    (3, 4): (15, 1000),
    (1, 4): (90, 3000),
}


def build_topology():
    nodes = [
        {
            "id": f"r{number}",
            "addresses": [f"10.0.0.{number}", f"fc00::{number}"],
            "sid_index": number,
            "srgb_base": 16000,
        }
        for number in range(1, 5)
    ]
    links = [
        {
            "id": f"{src}{dst}",
            "src": f"r{src}",
            "dst": f"r{dst}",
            "metrics": {"igp": cost, "te": cost, "delay": delay, "loss": 0.001 * dst},
            "capacity": 1e11,
            "groups": [f"bit{dst}"],
            "srlgs": [dst],
            "src_addresses": [f"10.{src}.{dst}.{src}"],
            "dst_addresses": [f"10.{src}.{dst}.{dst}"],
            "sid": 15000 + 10 * src + dst,
        }
        for (src, dst), (cost, delay) in LINKS.items()
    ]
    nodes[0]["addresses"].append("127.0.0.1")
    return {"nodes": nodes, "links": links}


DOWN = 0x09
ADMIN_DOWN = 0x01
REMOVED = 0x0D
CREATED = 0x99


class Router:
    """One session with an in-process PCE. `edit` may modify the topology first."""

    def __init__(self, edit=None, synchronised=True, **capabilities):
        topology = build_topology()
        if edit:
            edit(topology)
        self.pce = InProcessPce(topology)
        self.session = open_session(**capabilities)
        self.ted = self.pce.ted
        self.table = self.pce.table
        self.peer = Peer("10.0.0.1", self.session.peer, self.session.send, 0, self.session.close)
        self.table.connect(self.peer)
        if synchronised:
            self.exchange(pcc.END_OF_SYNC)

    def exchange(self, *messages, now=0):
        """Deliver `messages`, run the PCE until it is idle, and return what it sent."""
        for event in feed_session(self.session, b"".join(messages)):
            record = (
                self.table.handle_error if isinstance(event, PcErr) else self.table.handle_report
            )
            record(self.peer, event)
        self.pce.run_until_idle(now)
        return take_messages(self.session)

    def send_requests(self, *messages):
        for event in feed_session(self.session, b"".join(messages)):
            if isinstance(event, RequestSet):
                self.session.send(answer_request_set(self.ted.state, event, Budget()))
        return take_messages(self.session)

    def request_path(self, *objects, src="10.0.0.1", dst="10.0.0.4", **options):
        (answer,) = self.send_requests(pcc.encode_request(src, dst, *objects, **options))
        return answer

    def change_network(self, op, name, **fields):
        self.ted.update([{"op": op, "id": name, **fields}])
        return self.exchange()

    def list_lsp_field(self, field):
        return [entry[field] for entry in list_lsp_entries(self.ted.state, self.table.peers)]

    def get_policy_links(self):
        policies = self.ted.state.policies
        return {name.rpartition("/")[2]: policy.links for name, policy in policies.items()}


def take_messages(session):
    return decode_messages(session.take_output(0))


def list_routes(messages):
    return [(message.plsp_id, message.hops) for message in messages]


def find_link(topology, name):
    return next(entry for entry in topology["links"] if entry["id"] == name)


def create_table_and_peer():
    ted = Ted(State(Snapshot(nmmcp.from_document(build_topology()), Settings())))
    table = LspTable(Service(ted), 0)
    peer = Peer("10.0.0.1", open_session().peer, lambda _: None, 0)
    table.connect(peer)
    table.handle_report(peer, *feed_session(open_session(), pcc.END_OF_SYNC))
    return ted, table, peer


LINK = 1
NODE = 2
SRLG = 4
SHORTEST_FIRST = 8
STRICT = 16


def encode_uint32(number):
    return pack("!I", number)


def encode_association(association_type, tlvs=b"", association_id=1, is_removal=False):
    return encode_object(
        pcc.ASSOCIATION,
        pack("!HHHH", 0, is_removal, association_type, association_id)
        + pack_address("10.0.0.1")
        + tlvs,
    )


def encode_disjoint_association(flags=LINK | STRICT, **options):
    return encode_association(2, encode_tlv(46, encode_uint32(flags)), **options)


def create_policy(router, name, **options):
    options = {"name": name, "src": "r1", "dst": "r4", "minimize": "igp"} | options
    assert router.ted.reserve(options, Budget())["status"] == "found"
    return router.exchange()


def confirm_initiation(router, plsp_id, initiate, *objects):
    """Report the LSP that `initiate` requested as up, and return the PCE's messages."""
    name = decode_tlvs(initiate.bodies[pcc.LSP][4:])[17].decode()
    hops = initiate.hops
    srp = initiate.srp
    return router.exchange(encode_report(plsp_id, name, hops, *objects, flags=CREATED, srp=srp))
