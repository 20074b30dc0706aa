"""Stands in for a PCRF at the port given. It prints what comes, and takes orders on standard input."""

import struct
import sys
import threading
import time

from diameter import THREE_GPP, avp, capabilities, message, messages
from lines import say
from listening import listen

RX = 16777236
HOST, STARTED = f"pcrf-{sys.argv[1]}.carrier.test".encode(), int(time.time() * 10) % 2**32
state = {"result": 2001, "is_silent": False}


def send(flags, command, application, ids, body):
    state["peer"].sendall(message(flags, command, application, ids, body))


def serve(flags, command, application, ids, fields):
    def number(code):
        return int.from_bytes(fields.get(code, b""))

    if not flags & 0x80:
        return say("answer", command, number(268))
    body = (avp(263, fields[263]) if 263 in fields else b"") + avp(264, HOST) + avp(296, b"carrier.test")
    result = state["result"] if command == 265 else 2001
    body += avp(268, result) if result == 2001 else avp(297, avp(266, THREE_GPP) + avp(298, result))
    if command == 257:
        body += capabilities(RX, STARTED)
    elif command == 265:
        state["last"] = fields
        body += avp(258, RX)
    if command != 265 or not state["is_silent"]:
        send(flags & 0x40, command, application, ids, body)
    name = {257: "CER", 265: f"AAR type {number(533)} level {number(458)}", 275: "STR", 280: "DWR", 282: "DPR"}
    say(name[command])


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
        say("done", order)


sys.stdout.reconfigure(line_buffering=True)
listener = listen(int(sys.argv[1]))
threading.Thread(target=obey, daemon=True).start()
say("listening")
while True:
    state["peer"] = listener.accept()[0]
    try:
        for parts in messages(state["peer"]):
            serve(*parts)
    except ConnectionError:
        pass
