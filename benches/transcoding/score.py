"""Prints tables of speech quality and added delay, from the folder that main.rs wrote.

The exit status is 1 if a pair misses a limit of TS 22.179 §6.16.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pesq import pesq

RATE, FRAME_SAMPLES = 16_000, 320
KINDS = {"radio": "Radio", "amr-wb": "AMR-WB", "opus": "Opus", "g722": "G.722", "pcmu": "PCMU", "pcma": "PCMA"}
WIDEBAND = {"radio", "amr-wb", "opus", "g722"}
LEAST_MOS, MOST_DELAY_MS = 3.0, 40.0

Sound = NDArray[np.float64]


@dataclass
class Pair:
    """Means over the clips, and percentiles over all packets."""

    narrowband: float
    wideband: float | None
    median_ms: float
    high_ms: float


def read(path: Path) -> Sound:
    return np.fromfile(path, "<i2").astype(np.float64)


def lag(early: Sound, late: Sound) -> int:
    """How many samples later the same sound comes in `late`."""
    size = len(early) + len(late)
    correlation = np.fft.irfft(np.fft.rfft(late, size) * np.fft.rfft(early, size).conj(), size)
    return (int(np.abs(correlation).argmax()) + len(early)) % size - len(early)


def delays_ms(clip: Path, listener: str) -> Sound:
    """For each packet: its arrival, less the time at which the talker sent the sound at its start."""
    untouched, arrivals = read(clip / "untouched.pcm"), np.loadtxt(clip / f"{listener}.arrivals")
    sources = np.arange(len(arrivals)) * FRAME_SAMPLES - lag(untouched, read(clip / f"{listener}.pcm"))
    delays: Sound = (arrivals - sources / RATE)[(sources >= 0) & (sources < len(untouched))] * 1000
    return delays


def measure(folder: Path, talker: str, listener: str) -> Pair:
    clips = sorted((folder / talker).iterdir())

    def score(mode: str) -> float:
        sounds = [(read(clip / "spoken.pcm"), read(clip / f"{listener}.pcm")) for clip in clips]
        return float(np.mean([pesq(RATE, spoken, heard, mode) for spoken, heard in sounds]))

    median, high = np.percentile(np.concatenate([delays_ms(clip, listener) for clip in clips]), [50, 95])
    return Pair(score("nb"), score("wb") if {talker, listener} <= WIDEBAND else None, median, high)


def print_table(title: str, pairs: dict[tuple[str, str], Pair], cell: Callable[[Pair], str]) -> None:
    print(f"\n{title}\n\n| From \\ to | {' | '.join(KINDS.values())} |\n{'|---' * (len(KINDS) + 1)}|")
    for talker, name in KINDS.items():
        print(f"| {name} | {' | '.join(cell(pairs[talker, listener]) for listener in KINDS)} |")


def main() -> int:
    pairs = {(talker, listener): measure(Path(sys.argv[1]), talker, listener) for talker in KINDS for listener in KINDS}
    print_table(
        "PESQ MOS-LQO: narrowband (wideband)",
        pairs,
        lambda pair: f"{pair.narrowband:.2f}" + (f" ({pair.wideband:.2f})" if pair.wideband else ""),
    )
    print_table("Added delay in ms: median (95%)", pairs, lambda pair: f"{pair.median_ms:.1f} ({pair.high_ms:.1f})")
    missed = [names for names, pair in pairs.items() if pair.narrowband < LEAST_MOS or pair.high_ms > MOST_DELAY_MS]
    for talker, listener in missed:
        print(f"FAILED: {talker} to {listener}")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
