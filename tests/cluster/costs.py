"""Measures what a radio and a packet cost each program of a cluster, for sizing."""

import os
import time
from pathlib import Path
from typing import NamedTuple

from .cluster import NATS, NODES, talkburst
from .process import Process, eventually, run
from .trial import Trial

RADIOS, AFFILIATIONS = 5_000, 5
GROUPS, LISTENERS, PACKETS_A_SECOND = 60, 9, 50


class Usage(NamedTuple):
    microseconds: float
    kilobytes: float


def microseconds(stat: Path) -> float:
    user, system = stat.read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) * 1e6 / os.sysconf("SC_CLK_TCK")


def usage(process: Process) -> Usage:
    """With its children. Memory that they share counts once."""
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    folders = [Path(f"/proc/{pid}") for pid in [process.pid, *children]]
    memory = ((folder / "smaps_rollup").read_text().partition("Pss:")[2].split()[0] for folder in folders)
    return Usage(sum(microseconds(folder / "stat") for folder in folders), sum(map(int, memory)) * 1.024)


def control_thread(process: Process) -> Usage:
    threads = Path(f"/proc/{process.pid}/task").iterdir()
    return Usage(microseconds(next(it for it in threads if "control" in (it / "comm").read_text()) / "stat"), 0)


def survey(trial: Trial) -> dict[str, Usage]:
    threads = {f"thread-{node}": control_thread(trial.processes[node]) for node in NODES}
    return threads | {host: usage(trial.processes[host]) for host in [*NODES, *NATS, "edge-1"]}


def prepare(trial: Trial, work: str) -> list[str]:
    """Starts a cluster with the fleet of a work of `talkburst bench`, and gives the command for that."""
    os.environ["TALKBURST_PASSWORD"] = trial.password
    bench = [str(talkburst()), "bench", *work.split()]
    trial.more_fleet, trial.edge_megabytes = run([*bench, "--print-fleet"]), 4096
    trial.launch()
    return [*bench, "--server", f"tls://{trial.network.address('edge-1')}", "--ca", str(trial.ca)]


def cost_of_a_radio(trial: Trial) -> None:
    command = prepare(trial, f"sign-in --radios {RADIOS}")
    before = survey(trial)
    bench = Process(command, trial.folder / "bench.log")

    def count(node: str = NODES[0]) -> float:
        return trial.metric(node, "affiliations") / AFFILIATIONS

    # The bench would sign them out again once all are in.
    while count() < 0.9 * RADIOS:
        bench.require_alive()
        time.sleep(0.2)
    bench.end()
    time.sleep(3)
    radios, after = count(), survey(trial)
    trial.measure("Radios", radios)
    for name, kind in {"node": "A node", "thread": "Its control thread", "nats": "NATS", "edge": "The edge"}.items():
        for host in (host for host in after if host.startswith(name)):
            cpu, memory = (late - early for late, early in zip(after[host], before[host], strict=True))
            trial.measure(f"{kind}: CPU for each, µs", cpu / radios)
            if memory:
                trial.measure(f"{kind}: memory for each, kB", (after[host][1] if name == "node" else memory) / radios)

    trial.kill(NODES[2])
    started = time.time()
    trial.start(NODES[2])

    def has_all() -> None:
        assert count(NODES[2]) == radios

    eventually(has_all)
    trial.measure("Start to having them all, s", time.time() - started)


def cost_of_a_packet(trial: Trial) -> None:
    work = f"--groups {GROUPS} --listeners {LISTENERS} --seconds 20 --rounds 1 --no-bare-loop"
    bench = Process(prepare(trial, work), trial.folder / "bench.log")

    def all_talk() -> None:
        bench.require_alive()
        assert len(trial.items(NODES[0], "talkers")) == GROUPS

    eventually(all_talk)
    time.sleep(4)
    before, started = survey(trial), time.monotonic()
    time.sleep(10)
    after, packets = survey(trial), (time.monotonic() - started) * GROUPS * LISTENERS * PACKETS_A_SECOND
    all_talk()
    trial.measure("All nodes' CPU for each, µs", sum(after[it][0] - before[it][0] for it in NODES) / packets)
    assert bench.wait() == 0, bench.output()
