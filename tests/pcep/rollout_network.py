"""A head-end r1 with four paths to r5: direct, and through each of r2, r3 and r4."""

import pcc
from pcc import decode_tlvs, encode_report

CAPACITIES = {2: 10, 3: 9.5, 4: 4.5, 5: 10}
"""Of the links from r1, by their other end."""
DEMANDS = [
    {"id": name, "src": "r1", "dst": "r5", "bandwidth": bandwidth}
    for name, bandwidth in {"x": 8, "y": 4, "z": 8}.items()
]


def build_rollout_topology():
    nodes = [
        {"id": f"r{number}", "addresses": [f"10.0.0.{number}"], "sid_index": number}
        | {"srgb_base": 16000}
        for number in range(1, 6)
    ]
    nodes[0]["addresses"].append("127.0.0.1")
    capacities = {(1, dst): capacity for dst, capacity in CAPACITIES.items()}
    capacities |= {(src, 5): 100 for src in (2, 3, 4)}
    links = [
        {"id": f"{src}{dst}", "src": f"r{src}", "dst": f"r{dst}", "capacity": capacity}
        | {"metrics": {"igp": 10}}
        for (src, dst), capacity in capacities.items()
    ]
    return {"nodes": nodes, "links": links}


class HeadEnd:
    """Tracks the LSPs that a router has installed, and encodes its answers."""

    def __init__(self):
        self.names = {}
        self.hops = {}

    def describe(self, message):
        """Return the demand of a PCInitiate or PCUpd, and its first router or None."""
        name = self._get_name(message)
        return name.split("/")[1], None if message.is_removal else f"r{message.hops[0] - 16000}"

    def confirm(self, message):
        name = self._get_name(message)
        plsp_id = message.plsp_id or len(self.names) + 1
        self.names[plsp_id] = name
        self.hops[plsp_id] = [] if message.is_removal else message.hops
        return self._encode_report(plsp_id, 0x85 if message.is_removal else 0x99, message.srp)

    def encode_state_reports(self):
        return [self._encode_report(key, 0x9B, 0) for key, hops in self.hops.items() if hops]

    def _encode_report(self, plsp_id, flags, srp):
        name, hops = self.names[plsp_id], self.hops[plsp_id]
        return encode_report(plsp_id, name, hops, flags=flags, srp=srp, sr=True, dst="10.0.0.5")

    def _get_name(self, message):
        return (
            self.names.get(message.plsp_id) or decode_tlvs(message.bodies[pcc.LSP][4:])[17].decode()
        )
