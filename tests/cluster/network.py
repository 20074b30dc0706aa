"""Where the hosts are: on loopback, or in a network namespace each."""

import itertools
import random
from collections.abc import Iterable
from pathlib import Path

from .process import Process, run

# The last byte of each address, as in packaging/cluster.
HOSTS = {"radios": 1, "edge-1": 2, "postgres": 3, "edge-2": 4}
HOSTS |= {f"node-{n}": 10 + n for n in (1, 2, 3, 4)} | {f"nats-{n}": 20 + n for n in (1, 2, 3)}
SHIPPED_SUBNET = "192.0.2."


class Network:
    """Loopback. The subnet is random, so that two clusters can run at once."""

    def __init__(self) -> None:
        self.subnet = f"127.{random.randint(1, 254)}.{random.randint(1, 254)}."

    def address(self, host: str) -> str:
        return f"{self.subnet}{HOSTS[host]}"

    def enter(self, host: str) -> list[str]:
        """What goes before a command to run it on a host."""
        return []


class Namespaces(Network):
    """A bridge in this process's namespace, which must be the test's own. The radios and the test are on the bridge."""

    def __init__(self, folder: Path) -> None:
        self.subnet = SHIPPED_SUBNET
        self.folder = folder
        self.holders: dict[str, Process] = {}
        self.cuts: list[tuple[str, str]] = []
        run(["ip", "link", "add", "name", "lan", "type", "bridge"])
        self.bring_up([], "lan", "radios")

    def bring_up(self, enter: list[str], device: str, host: str) -> None:
        steps = f"link set lo up\naddress add {self.address(host)}/24 dev {device}\nlink set {device} up\n"
        run([*enter, "ip", "-batch", "-"], steps)

    def enter(self, host: str) -> list[str]:
        if host not in self.holders:
            holder = Process(["unshare", "--net", "sh", "-c", "echo made; exec cat"], self.folder / "namespaces.log")
            holder.await_output("made")
            self.holders[host] = holder
            run(["ip", "link", "add", "name", host, "type", "veth", "peer", "name", "eth0", "netns", str(holder.pid)])
            run(["ip", "link", "set", host, "master", "lan", "up"])
            self.bring_up(self.enter(host), "eth0", host)
        return ["nsenter", "--net", "--target", str(self.holders[host].pid)]

    def cut(self, side: Iterable[str], other_side: Iterable[str]) -> None:
        """Packets go to a link address that nobody has, so they vanish and no sender is told."""
        for one, other in itertools.product(side, other_side):
            self.cuts += [(one, other), (other, one)]
        self.for_cuts("neighbour replace {} lladdr 02:00:00:00:00:01 nud permanent dev eth0\n")

    def heal(self) -> None:
        self.for_cuts("neighbour delete {} dev eth0\n")
        self.cuts = []

    def for_cuts(self, step: str) -> None:
        for host in {host for host, _ in self.cuts}:
            steps = (step.format(self.address(peer)) for source, peer in self.cuts if source == host)
            run([*self.enter(host), "ip", "-batch", "-"], "".join(steps))
