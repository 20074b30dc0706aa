"""Stands in for a BM-SC at the port given. It prints what comes, and takes orders on standard input.

The IP packets of MB2-U go out on loopback as they are, where the radios get them.
"""

import contextlib
import socket
import struct
import sys
import threading
import time
from dataclasses import dataclass, field

from diameter import THREE_GPP, avp, avps, capabilities, message, messages
from lines import say
from listening import listen

MB2, ACTION, NOTIFICATION = 16777335, 8388662, 8388663
PORT, STARTED, LIFETIME = int(sys.argv[1]), int(time.time() * 10) % 2**32, 20
NAMES = avp(264, f"bmsc-{PORT}.carrier.test".encode()) + avp(296, b"carrier.test")
LOOPBACK = socket.inet_aton("127.0.0.1")


@dataclass
class State:
    peer: socket.socket | None = None
    last: dict[int, bytes] = field(default_factory=dict)
    tmgis: int = 0
    bearer_result: int = 1
    lifetime: int = LIFETIME


def own(code: int, data: int | bytes) -> bytes:
    return avp(code, data, THREE_GPP)


def tmgi() -> bytes:
    return own(900, state.tmgis.to_bytes(3) + bytes.fromhex("00f110"))


def act(fields: dict[int, bytes]) -> tuple[str, bytes]:
    if 3509 in fields:
        is_new = 900 not in dict(avps(fields[3509]))
        state.tmgis += is_new
        return "allocate" if is_new else "renew", own(3510, tmgi() + own(904, (state.lifetime << 7).to_bytes(3)))
    if 3512 in fields:
        return "deallocate", own(3513, tmgi() + own(3514, 1))
    request = dict(avps(fields[3504]))
    level = dict(avps(dict(avps(request.get(1016, b""))).get(1034, b""))).get(1046, b"")
    response = tmgi() + own(920, b"\0\7") + own(3506, state.bearer_result)
    response += own(3500, b"\0\1" + LOOPBACK) + own(3501, PORT)
    verb = ["start", "stop", "update"][int.from_bytes(request[902])]
    return f"{verb} level {int.from_bytes(level)}", own(3505, response)


def serve(peer: socket.socket) -> None:
    for flags, command, application, ids, fields in messages(peer):
        if not flags & 0x80:
            say("answer", command, int.from_bytes(fields[268]))
            continue
        name, body = f"command {command}", capabilities(MB2, STARTED) * (command == 257)
        if command == ACTION:
            state.last, (name, body) = fields, act(fields)
            body += avp(258, MB2) + avp(277, 1)
        session = avp(263, fields[263]) if 263 in fields else b""
        peer.sendall(message(flags & 0x40, command, application, ids, session + NAMES + avp(268, 2001) + body))
        say(name)


def obey() -> None:
    for count, line in enumerate(sys.stdin):
        order, _, value = line.strip().partition(" ")
        if order in ("bearer_result", "lifetime"):
            setattr(state, order, int(value))
        elif state.peer and order == "babble":
            state.peer.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        elif state.peer:
            body = avp(263, f"bmsc;{count}".encode()) + avp(258, MB2) + avp(277, 1) + NAMES
            body += avp(283, state.last[296]) + avp(293, state.last[264])
            body += own(3515, tmgi()) if order == "expire" else own(3503, tmgi() + own(920, b"\0\7") + own(3502, 1))
            state.peer.sendall(message(0xC0, NOTIFICATION, MB2, struct.pack("!II", count, count), body))
        say("done", order)


def broadcast(tunnel: socket.socket) -> None:
    out = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW)
    out.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, LOOPBACK)
    while packet := tunnel.recv(2048):
        # The kernel would mend these two.
        assert sum(struct.unpack("!10H", packet[:20])) % 0xFFFF == 0 and int.from_bytes(packet[2:4]) == len(packet)
        out.sendto(packet, (socket.inet_ntoa(packet[16:20]), 0))


sys.stdout.reconfigure(line_buffering=True)
state, listener, user_plane = State(), listen(PORT), socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
user_plane.bind(("127.0.0.1", PORT))
threading.Thread(target=obey, daemon=True).start()
threading.Thread(target=broadcast, args=[user_plane], daemon=True).start()
say("listening")
while True:
    state.peer = listener.accept()[0]
    with contextlib.suppress(ConnectionError):
        serve(state.peer)
