"""Diameter's framing, for the stand-ins."""

import socket
import struct
from collections.abc import Iterator

THREE_GPP = 10415


def avp(code: int, data: int | bytes, vendor: int = 0) -> bytes:
    data = struct.pack("!I", data) if isinstance(data, int) else data
    data = (struct.pack("!I", vendor) if vendor else b"") + data
    flags = (0xC0 if vendor else 0x40) * (code != 269)
    return struct.pack("!II", code, flags << 24 | 8 + len(data)) + data + bytes(-len(data) % 4)


def avps(data: bytes) -> Iterator[tuple[int, bytes]]:
    while data:
        code, word = struct.unpack("!II", data[:8])
        length = word & 0xFFFFFF
        yield code, data[12 if word >> 31 else 8 : length]
        data = data[length + -length % 4 :]


def capabilities(application: int, started: int) -> bytes:
    host = avp(257, bytes([0, 1, 127, 0, 0, 1])) + avp(266, 0) + avp(269, b"stand-in") + avp(278, started)
    return host + avp(260, avp(266, THREE_GPP) + avp(258, application))


def message(flags: int, command: int, application: int, ids: bytes, body: bytes) -> bytes:
    return struct.pack("!III", 1 << 24 | 20 + len(body), flags << 24 | command, application) + ids + body


def messages(peer: socket.socket) -> Iterator[tuple[int, int, int, bytes, dict[int, bytes]]]:
    """Each one's flags, command, application, identifiers and AVPs."""
    stream = peer.makefile("rb")
    while len(head := stream.read(20)) == 20:
        length, word, application = struct.unpack("!III", head[:12])
        yield word >> 24, word & 0xFFFFFF, application, head[12:], dict(avps(stream.read((length & 0xFFFFFF) - 20)))
