#!/usr/bin/env python3
"""Writes talk.pcap: a Floor Request, a sentence of the demo's speech and a Floor Release."""

import struct
from pathlib import Path

HERE = Path(__file__).parent
SPEECH = HERE / "../../src/cli/demo/speech/acknowledge.awb"
# SIPp keeps the distance between the ports, and Talkburst's floor port is its audio port + 2.
AUDIO_PORT, FLOOR_PORT = 6000, 6002
SSRC = 0x11223344
# A header and 12.65 kbit/s, which is also how the octet-aligned payload has it (RFC 4867 §5.3).
FRAME_BYTES = 33
FLOOR_REQUEST, FLOOR_RELEASE = 0, 4


def record(milliseconds: int, port: int, payload: bytes) -> bytes:
    udp = struct.pack("!4H", port, port, 8 + len(payload), 0) + payload
    ip = struct.pack("!BxH4xBB2x2I", 0x45, 20 + len(udp), 64, 17, 0x7F000001, 0x7F000001)
    frame = bytes(12) + b"\x08\x00" + ip + udp
    return struct.pack("<4I", milliseconds // 1000, milliseconds % 1000 * 1000, len(frame), len(frame)) + frame


def floor(subtype: int) -> bytes:
    return struct.pack("!BBHI4s", 0x80 | subtype, 204, 2, SSRC, b"MCPT")


def audio(number: int, frame: bytes) -> bytes:
    marker = 0x80 if number == 0 else 0
    return struct.pack("!BBHII", 0x80, marker | 96, number, number * 320, SSRC) + b"\xf0" + frame


def main() -> None:
    speech = SPEECH.read_bytes().removeprefix(b"#!AMR-WB\n")
    frames = [speech[at : at + FRAME_BYTES] for at in range(0, len(speech), FRAME_BYTES)]
    records = [
        struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 1),
        record(0, FLOOR_PORT, floor(FLOOR_REQUEST)),
        *(record(200 + 20 * number, AUDIO_PORT, audio(number, frame)) for number, frame in enumerate(frames)),
        record(300 + 20 * len(frames), FLOOR_PORT, floor(FLOOR_RELEASE)),
    ]
    (HERE / "talk.pcap").write_bytes(b"".join(records))


if __name__ == "__main__":
    main()
