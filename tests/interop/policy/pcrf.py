"""Stands in for a PCRF at the port given. It prints what comes, and takes orders on standard input."""

import struct
import sys
import threading
import time

from listening import listen

RX, THREE_GPP = 16777236, 10415
HOST, STARTED = f"pcrf-{sys.argv[1]}.carrier.test".encode(), int(time.time() * 10) % 2**32
state = {"result": 2001, "is_silent": False}


def avp(code, data, vendor=0):
    data = struct.pack("!I", data) if isinstance(data, int) else data
    data = (struct.pack("!I", vendor) if vendor else b"") + data
    flags = (0xC0 if vendor else 0x40) * (code != 269)
    return struct.pack("!II", code, flags << 24 | 8 + len(data)) + data + bytes(-len(data) % 4)


def avps(data):
    while data:
        code, word = struct.unpack("!II", data[:8])
        length = word & 0xFFFFFF
        yield code, data[12 if word >> 31 else 8 : length]
        data = data[length + -length % 4 :]


def send(flags, command, application, ids, body):
    header = struct.pack("!III", 1 << 24 | 20 + len(body), flags << 24 | command, application)
    state["peer"].sendall(header + ids + body)


def serve(flags, command, application, ids, fields):
    def number(code):
        return int.from_bytes(fields.get(code, b""))

    if not flags & 0x80:
        return print("answer", command, number(268))
    body = (avp(263, fields[263]) if 263 in fields else b"") + avp(264, HOST) + avp(296, b"carrier.test")
    result = state["result"] if command == 265 else 2001
    body += avp(268, result) if result == 2001 else avp(297, avp(266, THREE_GPP) + avp(298, result))
    if command == 257:
        body += avp(257, bytes([0, 1, 127, 0, 0, 1])) + avp(266, 0) + avp(269, b"stand-in") + avp(278, STARTED)
        body += avp(260, avp(266, THREE_GPP) + avp(258, RX))
    elif command == 265:
        state["last"] = fields
        body += avp(258, RX)
    if command != 265 or not state["is_silent"]:
        send(flags & 0x40, command, application, ids, body)
    name = {257: "CER", 265: f"AAR type {number(533)} level {number(458)}", 275: "STR", 280: "DWR", 282: "DPR"}
    print(name[command])


def obey():
    for count, line in enumerate(sys.stdin):
        order, _, value = line.strip().partition(" ")
        if order == "result":
            state["result"] = int(value)
        elif order == "silent":
            state["is_silent"] = True
        elif order == "babble":
            state["peer"].sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        else:
            last = state["last"]
            body = avp(263, last[263]) + avp(264, HOST) + avp(296, b"carrier.test") + avp(283, last[296])
            body += avp(293, last[264]) + avp(258, RX)
            command, cause = (274, avp(500, 2, THREE_GPP)) if order == "abort" else (258, avp(513, 9, THREE_GPP))
            send(0xC0, command, RX, struct.pack("!II", count, count), body + cause + avp(285, 0) * (command == 258))
        print("done", order)


sys.stdout.reconfigure(line_buffering=True)
listener = listen(int(sys.argv[1]))
threading.Thread(target=obey, daemon=True).start()
print("listening")
while True:
    state["peer"] = listener.accept()[0]
    stream = state["peer"].makefile("rb")
    try:
        while len(head := stream.read(20)) == 20:
            length, word, application = struct.unpack("!III", head[:12])
            fields = dict(avps(stream.read((length & 0xFFFFFF) - 20)))
            serve(word >> 24, word & 0xFFFFFF, application, head[12:], fields)
    except ConnectionError:
        pass
