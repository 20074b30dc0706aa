"""Runs mixed calls and churning radios against a server for long, and checks that nothing grows once it is warm.

Usage: soak.py TALKBURST [SECONDS]
"""

import os
import re
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

SIP, HTTP = "127.0.0.1:41260", "127.0.0.1:41280"
CONFIG = f"domain = 'example.org'\nsip.listen = ['tcp://{SIP}']\nhttp.listen = '{HTTP}'\nmedia.ports = '41300-41999'\n"
GAUGES = ["radios", "calls", "legs", "affiliations", "subscriptions", "sip_states"]
# Caches and buffers fill during the warm-up. Transactions and ports are kept for a while after their end.
WARM_UP, SETTLING = 120, 45
MEMORY_SLACK = 1.1


def state(server: int) -> dict[str, int]:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{HTTP}/metrics") as answer:
        metrics = dict(line.rsplit(" ", 1) for line in answer.read().decode().splitlines() if not line.startswith("#"))
    time.sleep(0.5)
    files = [os.readlink(path) for path in Path(f"/proc/{server}/fd").iterdir()]
    sockets = Path(f"/proc/{server}/net/udp").read_text()
    [memory] = re.findall(r"RssAnon:\s*(\d+)", Path(f"/proc/{server}/status").read_text())
    ports = sum(name.startswith("socket:") and f" {name[8:-1]} " in sockets for name in files)
    gauges = {name: int(metrics[f"talkburst_{name}"]) for name in GAUGES}
    return {"memory_kb": int(memory), "descriptors": len(files), "udp_ports": ports} | gauges


def main(program: str, seconds: int) -> int:
    bench, secret = [program, "bench", "load", "--groups", "20"], {"TALKBURST_PASSWORD": "a secret for the soak"}
    environment = os.environ | secret
    with tempfile.TemporaryDirectory() as name, open(Path(name) / "log", "w") as log:
        (Path(name) / "talkburst.toml").write_text(CONFIG)
        (Path(name) / "fleet.toml").write_bytes(subprocess.check_output([*bench, "--print-fleet"], env=environment))
        server = subprocess.Popen([program, "serve", "--config", "talkburst.toml"], cwd=name, stderr=log)

        def load(length: int) -> dict[str, int]:
            command = [*bench, "--seconds", str(length), "--server", f"tcp://{SIP}"]
            subprocess.run(command, env=environment, stderr=subprocess.DEVNULL, check=False)
            time.sleep(SETTLING)
            return state(server.pid)

        try:
            while " ready " not in (Path(name) / "log").read_text() and server.poll() is None:
                time.sleep(0.1)
            started, warm, ended = state(server.pid), load(WARM_UP), load(seconds)
        finally:
            server.terminate()
            server.wait()
    print(f"{'':16}{'started':>10}{'warm':>10}{'ended':>10}")
    for figure in started:
        print(f"{figure:16}{started[figure]:10}{warm[figure]:10}{ended[figure]:10}")
    grown = [it for it in warm if ended[it] > warm[it] * (MEMORY_SLACK if it == "memory_kb" else 1)]
    grown += [it for it in GAUGES if ended[it] > 0]
    print(f"FAILED: {', '.join(grown)}" if grown else "Nothing has grown since the warm-up.")
    return 1 if grown else 0


if __name__ == "__main__":
    sys.exit(main(os.path.abspath(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 1800))
