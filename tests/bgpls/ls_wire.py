"""Encodes a BGP-LS speaker's messages, from the RFCs. It shares no code with the daemon."""

import re
import socket
import struct
from ipaddress import ip_address

FAMILY = struct.pack("!HB", 16388, 71)
ISIS = 2
OSPF = 3


def pack_address(text):
    return ip_address(text).packed


def encode_tlv(code, value, size=4):
    value = value.to_bytes(size, "big") if isinstance(value, int) else value
    return struct.pack("!HH", code, len(value)) + value


def encode_message(kind, body=b""):
    return b"\xff" * 16 + struct.pack("!HB", 19 + len(body), kind) + body


KEEPALIVE = encode_message(4)


def encode_open(router_id="10.9.9.1", as_number=65000, hold=90, graceful=True, afi=16388):
    capabilities = (
        struct.pack("!BBHxBBBI", 1, 4, afi, 71, 65, 4, as_number) + b"\x40\2\0\0" * graceful
    )
    fixed = struct.pack(
        "!BHH4s", 4, as_number if as_number < 65536 else 23456, hold, pack_address(router_id)
    )
    return encode_message(
        1, fixed + bytes([len(capabilities) + 2, 2, len(capabilities)]) + capabilities
    )


def encode_path_attribute(flags, code, value):
    return struct.pack("!BBH", flags | 0x10, code, len(value)) + value


def encode_update(*attributes):
    joined = b"".join(attributes)
    return encode_message(2, struct.pack("!HH", 0, len(joined)) + joined)


def encode_mp_reach(nlri):
    return encode_path_attribute(
        0x80, 14, FAMILY + b"\4" + pack_address("192.0.2.9") + b"\0" + nlri
    )


def announce(nlri, attribute=b"", origin=b"\0", as_path=b""):
    attributes = [(0x40, 1, origin), (0x40, 2, as_path), (0x40, 5, b"\0\0\0d")]
    attributes += [(0x80, 29, attribute)] * bool(attribute)
    return encode_update(
        encode_mp_reach(nlri),
        *(encode_path_attribute(*attribute_fields) for attribute_fields in attributes),
    )


def withdraw(nlri):
    return encode_update(encode_path_attribute(0x80, 15, FAMILY + nlri))


END_OF_RIB = withdraw(b"")


def encode_igp_id(number, protocol):
    if isinstance(number, bytes):
        return number
    return pack_address(f"10.255.0.{number}") if protocol == OSPF else number.to_bytes(6, "big")


def encode_descriptor(code, number, protocol, area=0):
    area = encode_tlv(514, area) if protocol == OSPF else b""
    return encode_tlv(
        code,
        encode_tlv(512, 65000)
        + encode_tlv(513, 0)
        + area
        + encode_tlv(515, encode_igp_id(number, protocol)),
    )


def encode_nlri(kind, number, descriptors=b"", protocol=OSPF, instance=0, area=0):
    header = struct.pack("!BQ", protocol, instance)
    return encode_tlv(kind, header + encode_descriptor(256, number, protocol, area) + descriptors)


def encode_node(number, protocol=OSPF, instance=0):
    return encode_nlri(1, number, b"", protocol, instance)


def encode_link(src, dst, descriptors=None, protocol=OSPF, instance=0, area=0):
    if descriptors is None:
        net = f"10.{min(src, dst)}.{max(src, dst)}"
        descriptors = encode_tlv(259, pack_address(f"{net}.{src}")) + encode_tlv(
            260, pack_address(f"{net}.{dst}")
        )
    return encode_nlri(
        2, src, encode_descriptor(257, dst, protocol, area) + descriptors, protocol, instance, area
    )


def encode_prefix(number, address, protocol=OSPF, length=None, route_type=1, **scope):
    length = length or 8 * len(pack_address(address))
    descriptors = encode_tlv(264, route_type, 1) if protocol == OSPF else b""
    descriptors += encode_tlv(265, bytes([length]) + pack_address(address)[: (length + 7) // 8])
    return encode_nlri(4 if ":" in address else 3, number, descriptors, protocol, **scope)


def encode_sid(code, flags, value, size=3, neighbour=b"", algorithm=0):
    return encode_tlv(
        code, bytes([flags, algorithm, 0, 0]) + neighbour + value.to_bytes(size, "big")
    )


def encode_node_attribute(number):
    srgb = b"\0\0" + (8000).to_bytes(3, "big") + encode_tlv(1161, 16000, 3)
    return (
        encode_tlv(266, b"\1\x08")
        + encode_tlv(1028, pack_address(f"10.255.0.{number}"))
        + encode_tlv(1034, srgb)
    )


def encode_link_attribute(protocol=OSPF, igp=10):
    backup, primary = (0xE0, 0x60) if protocol == OSPF else (0x70, 0x30)
    return b"".join(
        [
            encode_tlv(1088, 0b101),
            encode_tlv(1089, struct.pack("!f", 5e10)),
            encode_tlv(1090, struct.pack("!f", 1.25e10)),
            encode_tlv(1092, 30),
            encode_tlv(1095, igp, 2 if protocol == OSPF else 3),
            encode_tlv(1096, struct.pack("!II", 7, 9)),
            encode_sid(1099, backup, 15001),
            encode_sid(1099, primary, 15000),
            encode_tlv(1114, 0x80000000 | 3000),
            encode_tlv(1116, 40),
            encode_tlv(1117, 100_000),
        ]
    )


def encode_rib(*pairs, protocol=OSPF):
    """Encode the UPDATEs for bidirectional links between `pairs`, and for their routers."""
    updates = []
    for number in sorted({end for pair in pairs for end in pair}):
        loopback = encode_prefix(number, f"10.255.0.{number}", protocol)
        updates.append(announce(encode_node(number, protocol), encode_node_attribute(number)))
        updates.append(announce(loopback, encode_sid(1158, 0x40, number, 4)))
    for pair in pairs:
        for ends in (pair, pair[::-1]):
            updates.append(
                announce(encode_link(*ends, protocol=protocol), encode_link_attribute(protocol))
            )
    return b"".join(updates)


def split_messages(data):
    """Return the type and body of each message in `data`."""
    messages = []
    while data:
        length = int.from_bytes(data[16:18], "big")
        messages.append((data[18], data[19:length]))
        data = data[length:]
    return messages


def get_listen_port(daemon):
    return int(re.search(r"bgp-ls listens on tcp:\S+:(\d+)", daemon.log)[1])


def connect(port, data, source="127.0.0.1", host="127.0.0.1"):
    connection = socket.create_connection((host, port), 10, (source, 0))
    connection.sendall(data)
    return connection
