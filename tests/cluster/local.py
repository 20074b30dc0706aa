"""Runs a cluster on loopback until Ctrl-C, for scripts/cluster."""

import shlex
import signal
import sys
import tempfile
import time
from pathlib import Path

from .cluster import NODES, Cluster, missing_packages, talkburst
from .configuration import GROUPS, USERS
from .network import Network

STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
RESTART_SECONDS = 10


def describe(cluster: Cluster) -> None:
    address, ca = cluster.network.address, shlex.quote(str(cluster.ca))
    print(f"The cluster is up. Its configurations and logs are in {cluster.folder}.\n")
    for host, process in sorted(cluster.processes.items()):
        print(f"    {host:10}{address(host):17}process {process.pid}")
    print("\nRun two radios, each in a terminal of its own. Space is the talk key.\n")
    for user in USERS[:2]:
        radio = f"{shlex.quote(str(talkburst()))} radio --server tls://{address('edge-1')} --ca {ca}"
        print(f"    TALKBURST_PASSWORD={cluster.password} {radio} --user {user} --group {GROUPS[0]}")
    print("\nAsk any node about the cluster, or for its leases or calls:\n")
    url = f"https://{address(NODES[0])}:8443/api/v1/cluster"
    print(f"    curl --noproxy '*' --cacert {ca} -H 'Authorization: Bearer {cluster.token}' {url}")
    print("\nKill a node to see the others take over. Ctrl-C stops everything and removes the folder.", flush=True)


def supervise(cluster: Cluster) -> None:
    due: dict[str, float] = {}
    while True:
        time.sleep(0.5)
        for host, process in cluster.processes.items():
            if process.poll() is not None and host not in due:
                print(f"{host} has ended, and starts again in {RESTART_SECONDS} s.", flush=True)
                due[host] = time.monotonic() + RESTART_SECONDS
            elif host in due and due[host] <= time.monotonic():
                del due[host]
                cluster.start(host)
                print(f"{host} is process {cluster.processes[host].pid}.", flush=True)


def main() -> None:
    if missing := missing_packages():
        sys.exit(f"Some programs are missing. On Debian or Ubuntu:\n    sudo apt-get install {' '.join(missing)}")
    for number in STOPS:
        signal.signal(number, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="talkburst-cluster-") as folder:
        cluster = Cluster(Path(folder), Network())
        try:
            cluster.launch()
            describe(cluster)
            supervise(cluster)
        except KeyboardInterrupt:
            pass
        except (AssertionError, OSError, RuntimeError) as error:
            sys.exit(f"The cluster failed: {error}")
        finally:
            for number in STOPS:
                signal.signal(number, signal.SIG_IGN)
            cluster.close()


if __name__ == "__main__":
    main()
