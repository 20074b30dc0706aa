"""Measures the speech quality of bridged channels, both ways, through a real server and a real radio.

Arguments: the talkburst program, and then WAV files of speech, 16 kHz mono. This script is the far end.
The exit status is 1 if any clip scores less than TS 22.179 §6.16 allows through a gateway.
"""

import socket
import struct
import subprocess
import sys
import time
import wave
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO

import numpy as np
from numpy.typing import NDArray
from pesq import pesq

RATE, FRAME_SAMPLES, FRAME_TIME = 16_000, 160, 0.02
LEAST_MOS = 2.7
LINKS = {"usrp": "USRP", "rtp": "RTP with PCMU, keyed by voice"}
FLEET = """
user = [{ id = "ann", password = "p" }, { id = "channel", external = true }]
group = [{ id = "ops", members = ["ann", "channel"] }]
"""
CONFIG = """
domain = "example.org"
sip.listen = ["udp://127.0.0.1:0"]
http.listen = "127.0.0.1:0"
bridge = [{{ id = "channel", user = "channel", group = "ops", {link} = "127.0.0.1:{port}", listen = "127.0.0.1:0" }}]
"""

Sound = NDArray[np.float64]


def mu_law_levels() -> Sound:
    """What each byte of G.711's μ-law stands for."""
    code = 255 - np.arange(256)
    size = (((code & 15) * 8 + 132) << (code >> 4 & 7)) - 132
    return np.asarray(np.where(code & 128, -size, size), np.float64)


MU_LAW = mu_law_levels()


def read(path: Path) -> Sound:
    with wave.open(str(path)) as file:
        if (file.getframerate(), file.getnchannels()) != (RATE, 1):
            sys.exit(f"{path} is not 16 kHz mono")
        return np.frombuffer(file.readframes(file.getnframes()), "<i2").astype(np.float64)


def resample(sound: Sound, factor: float) -> Sound:
    return np.fft.irfft(np.fft.rfft(sound), int(len(sound) * factor)) * factor


class FarEnd:
    def __init__(self, link: str) -> None:
        self.is_usrp, self.sequence = link == "usrp", 0
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.bind(("127.0.0.1", 0))

    def connect(self) -> None:
        """The bridge's probe shows its port."""
        self.socket.settimeout(10)
        self.socket.connect(self.socket.recvfrom(512)[1])

    def packet(self, frame: Sound) -> bytes:
        self.sequence += 1
        if self.is_usrp:
            samples = frame.round().clip(-32768, 32767).astype("<i2").tobytes()
            return struct.pack(">4sIII16x", b"USRP", self.sequence, 0, len(frame) > 0) + samples
        codes = np.abs(frame[:, None] - MU_LAW).argmin(axis=1).astype(np.uint8)
        return struct.pack(">BBHII", 0x80, 0, self.sequence, self.sequence * FRAME_SAMPLES, 1) + bytes(codes)

    def say(self, speech: Sound) -> None:
        """Over RTP, two seconds of silence follow."""
        sound = resample(speech, 0.5)
        sound = np.pad(sound, (0, -len(sound) % FRAME_SAMPLES + (0 if self.is_usrp else RATE)))
        packets = [self.packet(frame) for frame in sound.reshape(-1, FRAME_SAMPLES)]
        if self.is_usrp:
            packets.append(self.packet(sound[:0]))
        start = time.monotonic()
        for number, packet in enumerate(packets):
            time.sleep(max(0, start + number * FRAME_TIME - time.monotonic()))
            self.socket.send(packet)

    def hear(self) -> Sound:
        """One transmission, which is over after a second without sound."""
        frames: list[Sound] = []
        deadline = time.monotonic() + 10
        while (left := deadline - time.monotonic()) > 0:
            self.socket.settimeout(left)
            try:
                payload = self.socket.recv(512)[32 if self.is_usrp else 12 :]
            except TimeoutError:
                break
            if payload:
                frames.append(np.frombuffer(payload, "<i2") * 1.0 if self.is_usrp else MU_LAW[list(payload)])
                deadline = time.monotonic() + 1
        if not frames:
            sys.exit("the bridge has sent no sound")
        return resample(np.concatenate(frames), 2)


@contextmanager
def running(*command: str | Path) -> Iterator[IO[str]]:
    """Gives all that it writes."""
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, text=True) as process:
        try:
            assert process.stdout
            yield process.stdout
        finally:
            process.terminate()
            process.communicate()


def find(lines: IO[str], text: str) -> str:
    seen = ""
    for line in lines:
        if text in line:
            return line
        seen += line
    sys.exit(f"{seen}the program ended without {text!r}")


def measure(program: str, link: str, clips: list[Path], folder: Path) -> dict[str, list[float]]:
    far, recording = FarEnd(link), folder / "heard.wav"
    (folder / "fleet.toml").write_text(FLEET)
    (folder / "talkburst.toml").write_text(CONFIG.format(link=link, port=far.socket.getsockname()[1]))
    inbound, outbound = [], []
    with running(program, "serve", "--config", folder / "talkburst.toml") as log:
        server = find(log, "listening on udp://").split()[-1]
        far.connect()
        find(log, "a peer is up")
        radio = [program, *f"radio --json --server {server} --user ann --password p --group ops --seconds 60".split()]
        for clip in clips:
            with running(*radio, "--record", recording) as events:
                find(events, '"affiliated"')
                far.say(read(clip))
                find(events, '"talkburst_heard"')
            inbound.append(pesq(RATE, read(clip), read(recording), "nb"))
            with running(*radio, "--play", clip):
                outbound.append(pesq(RATE, read(clip), far.hear(), "nb"))
    return {"Channel to radio": inbound, "Radio to channel": outbound}


def main() -> int:
    program, clips, has_failed = sys.argv[1], [Path(name) for name in sys.argv[2:]], False
    print("PESQ MOS-LQO, narrowband\n\n| Link | Direction | Mean | Worst clip |\n|---|---|---|---|")
    for link, name in LINKS.items():
        with TemporaryDirectory() as folder:
            for direction, scores in measure(program, link, clips, Path(folder)).items():
                verdict = " FAILED" if min(scores) < LEAST_MOS else ""
                print(f"| {name} | {direction} | {np.mean(scores):.2f} | {min(scores):.2f} |{verdict}", flush=True)
                has_failed |= bool(verdict)
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
