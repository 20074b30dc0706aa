"""Runs Talkburst and its peers in turn, several times, and rewrites the figures of docs/performance.md."""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import register
import report
from report import Figures, Runs

FAN_OUT = "--seconds 3 --rounds 3"
NO_BARE_LOOP = f"{FAN_OUT} --no-bare-loop"
SEARCHED_GROUPS, SEARCH_STEP = (0, 640), 10
KPI3_LIMIT_MS = 300
STALL_SECONDS = 10


def output_of(command: list[str]) -> Figures:
    """A run that lost frames exits with 1, and still has figures."""
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if not result.stdout:
        sys.exit(f"{' '.join(command)} failed:\n{result.stderr}")
    figures: Figures = json.loads(result.stdout)
    return figures


def bench(program: str, arguments: str) -> Figures:
    return output_of([program, "bench", *arguments.split(), "--json"]) | {"arguments": arguments}


def spin(core: int) -> float:
    os.sched_setaffinity(0, {core})
    longest, last = 0.0, time.monotonic()
    end = last + STALL_SECONDS
    while last < end:
        now = time.monotonic()
        longest, last = max(longest, now - last), now
    return longest * 1000


def longest_stall() -> Figures:
    """The longest time for which the machine did not run a loop that never sleeps, with one on each core."""
    with multiprocessing.Pool(2) as pool:
        return {"stall_ms": max(pool.map(spin, [0, 1], chunksize=1))}


def full_load(program: str) -> int:
    """The most groups that talk with no loss, no refusal and no growing queue, by bisection."""
    carried, too_many = SEARCHED_GROUPS
    while too_many - carried > SEARCH_STEP:
        groups = (carried + too_many) // 2
        run = bench(program, f"load --groups {groups} --seconds 10 --max-load 100")
        is_late = run["latency_ms"]["kpi3_talker_to_listener"]["p99"] > KPI3_LIMIT_MS
        if is_late or run["frames_lost"] or run["refused_with_503"] or run["failures"]:
            too_many = groups
        else:
            carried = groups
    return carried


def works(program: str, rtpengine_driver: str, groups: int) -> dict[str, Callable[[], Figures]]:
    """In the order in which they run, so that each peer runs next to us."""

    def ours(arguments: str) -> Callable[[], Figures]:
        return lambda: bench(program, arguments)

    def rtpengine(arguments: str) -> Callable[[], Figures]:
        return lambda: output_of(["taskset", "-c", "1", rtpengine_driver, *arguments.split()])

    return {
        "machine": longest_stall,
        "500 gcm": ours(f"--listeners 500 --suite gcm {FAN_OUT}"),
        "500": ours(f"--listeners 500 {FAN_OUT}"),
        "500 rtpengine": rtpengine("1 500 9"),
        "100x10 rtpengine": rtpengine("100 9 9"),
        "100x10": ours(f"--groups 100 --listeners 9 {FAN_OUT}"),
        "10x10": ours(f"--groups 10 --listeners 9 {NO_BARE_LOOP}"),
        "300": ours(f"--listeners 300 {NO_BARE_LOOP}"),
        "3000": ours("--listeners 3000 --seconds 60 --rounds 1 --no-bare-loop"),
        "70%": ours(f"load --groups {groups * 7 // 10}"),
        "200%": ours(f"load --groups {groups * 2} --seconds 30"),
        "big call": ours("big-call"),
        "pre-established": ours("big-call --pre-established"),
        "register": lambda: register.talkburst(program),
        "register kamailio": register.kamailio,
        "register kamailio stored": register.kamailio_with_storage,
        "10k": ours("sign-in --radios 10000"),
        "100k": ours("sign-in --radios 100000"),
        "tls": ours("sign-in --radios 15000 --transport tls"),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", type=Path)
    parser.add_argument("rtpengine_driver")
    parser.add_argument("results", type=Path, help="where every run's figures go, as JSON")
    parser.add_argument("--passes", type=int, default=3)
    arguments = parser.parse_args()
    program = str(arguments.program.resolve())
    groups = full_load(program)
    print(f"full load is {groups} groups", file=sys.stderr)
    runs: Runs = {}
    for number in range(1, arguments.passes + 1):
        for name, work in works(program, arguments.rtpengine_driver, groups).items():
            print(f"pass {number} of {arguments.passes}: {name}", file=sys.stderr)
            runs.setdefault(name, []).append(work())
            arguments.results.write_text(json.dumps({"full_load": groups, "runs": runs}))
    print(report.write(runs, groups))


if __name__ == "__main__":
    main()
