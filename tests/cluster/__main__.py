"""Runs the cluster's scenarios, each in namespaces of its own. TALKBURST names the program to test."""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from . import costs, engine_faults, guards, node_faults, service
from .cluster import missing_packages, talkburst
from .trial import Trial

SCENARIOS = {
    scenario.__name__.replace("_", "-"): scenario
    for scenario in (
        node_faults.owner_killed,
        node_faults.private_call_killed,
        node_faults.owner_cut_off,
        node_faults.owner_cut_off_behind_the_edge,
        node_faults.owner_paused,
        engine_faults.one_nats_dies,
        engine_faults.postgres_down,
        engine_faults.all_nats_down,
        node_faults.rolling_restart,
        service.node_added,
        service.one_view,
        service.private_call,
        service.console,
        service.strays,
        service.script,
        guards.link_certificates,
        guards.no_open_relay,
        guards.one_schedule,
        costs.cost_of_a_radio,
        costs.cost_of_a_packet,
    )
}
# When a PID namespace's first process ends, so do all the others, and with them their networks.
UNSHARE = ["unshare", "--net", "--ipc", "--pid", "--mount-proc", "--kill-child"]
UNSHARE += [] if os.geteuid() == 0 else ["--map-root-user"]


def play(name: str, folder: Path, is_full: bool) -> None:
    assert os.getpid() == 1, "a scenario runs only in namespaces of its own"
    trial = Trial(folder, is_full)
    try:
        SCENARIOS[name](trial)
        trial.require_alive()
        assert not trial.misses, trial.misses
    finally:
        (folder / "figures.json").write_text(json.dumps(trial.figures))
        trial.close()


def cause_to_skip() -> str | None:
    if missing := missing_packages() + [
        name for name in ("unshare", "nsenter", "ip", "curl") if not shutil.which(name)
    ]:
        return f"{', '.join(missing)} must be installed"
    if subprocess.run([*UNSHARE, "true"], check=False).returncode != 0:
        return "this user may not make namespaces"
    return None


def main() -> None:
    parser = argparse.ArgumentParser(prog="PYTHONPATH=tests python3 -m cluster", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SCENARIO", help=f"all by default: {', '.join(SCENARIOS)}")
    parser.add_argument("--full", action="store_true", help="more faults, longer outages, time limits and figures")
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - SCENARIOS.keys():
        parser.error(f"there is no scenario {', '.join(unknown)}")
    os.environ.setdefault("TALKBURST", f"{os.environ.get('CARGO_TARGET_DIR', 'target')}/debug/talkburst")
    os.environ["TALKBURST"] = str(talkburst())
    if options.inside:
        return play(options.names[0], options.inside, options.full)
    if cause := cause_to_skip():
        print(f"skipped: {cause}", file=sys.stderr)
        sys.exit("CI may not skip" if os.environ.get("CI") == "true" else 0)

    failed, table = [], ["| Scenario | Figure | Samples | Median | Most |", "|---|---|---|---|---|"]
    for name in options.names or [name for name in SCENARIOS if options.full or not name.startswith("cost")]:
        folder, started = Path(tempfile.mkdtemp(prefix=f"talkburst-{name}-")), time.monotonic()
        command = [*UNSHARE, sys.executable, "-B", "-m", __package__, name, "--inside", str(folder)]
        status = subprocess.run(command + ["--full"] * options.full, check=False).returncode
        for path in folder.glob("figures.json"):
            for figure, values in json.loads(path.read_text()).items():
                table.append(
                    f"| {name} | {figure} | {len(values)} | {statistics.median(values):.3f} | {max(values):.3f} |"
                )
        outcome = f"FAILED, with its logs in {folder}" if status else "ok"
        print(f"{name} ({time.monotonic() - started:.0f} s) ... {outcome}", flush=True)
        if status:
            failed.append(name)
        else:
            shutil.rmtree(folder)
    if options.full:
        print("", *table, sep="\n")
    sys.exit(f"failed: {' '.join(failed)}" if failed else 0)


main()
