"""A running cluster: its programs, and its nodes' API."""

import http.client
import json
import os
import re
import secrets
import shutil
import signal
import ssl
from pathlib import Path
from typing import Any

from . import configuration, postgres
from .network import Network
from .process import TIMEOUT, Command, Process, eventually

Json = dict[str, Any]

NODES = ["node-1", "node-2", "node-3"]
NATS = ["nats-1", "nats-2", "nats-3"]
os.environ["PATH"] += ":/usr/sbin"


def talkburst() -> Path:
    name = os.environ["TALKBURST"]
    return Path(shutil.which(name) or name).resolve()


def missing_packages() -> list[str]:
    missing = [name for name in ("nats-server", "kamailio", "openssl") if not shutil.which(name)]
    libraries = ("lib*", "lib/*", "local/lib*")
    if not any(any(Path("/usr").glob(f"{folder}/kamailio/modules/tls.so")) for folder in libraries):
        missing.append("kamailio-tls-modules")
    return missing if postgres.programs() else [*missing, "postgresql"]


class Cluster:
    def __init__(self, folder: Path, network: Network) -> None:
        self.folder, self.network = folder, network
        self.password, self.token = secrets.token_hex(8), secrets.token_hex(16)
        self.ca = folder / "authority/ca.pem"
        self.processes: dict[str, Process] = {}
        self.more_fleet, self.edge_megabytes = "", 128

    def launch(self, *spare_hosts: str) -> None:
        """Spare hosts are configured, and not started."""
        hosts = [*NATS, "postgres", "edge-1", *NODES]
        configuration.write(
            self.folder, self.network, [*hosts, *spare_hosts], configuration.fleet(self.password) + self.more_fleet
        )
        self.tls = ssl.create_default_context(cafile=self.ca)
        postgres.create(self.folder / "postgres")
        for host in hosts:
            self.start(host)
        self.settle()

    def start(self, host: str) -> None:
        home = self.folder / host
        commands: dict[str, Command] = {
            "node": [talkburst(), "serve", "--config", home / "talkburst.toml"],
            "nats": ["nats-server", "--config", home / "nats.conf"],
            "edge": [
                "kamailio",
                "-f",
                home / "kamailio.cfg",
                "-DD",
                "-E",
                f"-m{self.edge_megabytes}",
                "-Y",
                home,
                "--atexit=no",
            ],
            "postgres": postgres.command("postgres", home),
        }
        command = [*self.network.enter(host), *commands[host.partition("-")[0]]]
        self.processes[host] = Process(command, self.folder / f"{host}.log", TALKBURST_ADMIN_TOKEN=self.token)
        if host == "postgres":
            self.processes[host].await_output("ready to accept connections")

    def kill(self, host: str) -> None:
        """As a crash would. With SIGQUIT, PostgreSQL also ends its children and frees its shared memory."""
        self.processes.pop(host).end(signal.SIGQUIT if host == "postgres" else signal.SIGKILL)

    def close(self) -> None:
        for host in reversed(list(self.processes)):
            self.kill(host)

    def running(self, kind: str = "node") -> list[str]:
        return sorted(host for host in self.processes if host.startswith(kind))

    def require_alive(self) -> None:
        for process in self.processes.values():
            process.require_alive()

    def fetch(self, node: str, method: str, path: str, body: Json | None = None) -> tuple[int, bytes]:
        connection = http.client.HTTPSConnection(self.network.address(node), 8443, timeout=TIMEOUT, context=self.tls)
        try:
            headers = {"Authorization": f"Bearer {self.token}"}
            connection.request(method, path, json.dumps(body) if body else None, headers)
            response = connection.getresponse()
            return response.status, response.read()
        finally:
            connection.close()

    def request(self, node: str, method: str, path: str, body: Json | None = None) -> tuple[int, Json]:
        status, answer = self.fetch(node, method, f"/api/v1/{path}", body)
        return status, json.loads(answer or "{}")

    def metric(self, node: str, name: str) -> float:
        return float(self.fetch(node, "GET", "/metrics")[1].decode().partition(f"\ntalkburst_{name} ")[2].split()[0])

    def get(self, node: str, path: str) -> Json:
        status, body = self.request(node, "GET", path)
        assert status == 200, f"{node} answers {path} with {status}: {body}"
        return body

    def items(self, node: str, path: str) -> list[Json]:
        page = self.get(node, f"{path}?limit=1000")
        assert page["next"] is None, f"{path} has more than a page"
        return list(page["items"])

    def leases(self, node: str) -> dict[str, tuple[str, int]]:
        """Each group's owner and fence."""
        return {lease["group"]: (f"node-{lease['node']}", lease["fence"]) for lease in self.items(node, "leases")}

    def settled(self) -> dict[str, tuple[str, int]]:
        """The leases, if all nodes are up for each other and for the edges, have groups, and agree."""
        self.require_alive()
        nodes = self.running()
        leases = self.leases(nodes[0])
        for node in nodes:
            view = self.get(node, "cluster")
            up = sorted(f"node-{peer['node']}" for peer in view["nodes"] if peer["state"] == "up")
            assert view["nats_up"] and up == nodes, f"{node} sees {view}"
            assert self.leases(node) == leases, f"{node} and {nodes[0]} differ on the leases"
            for edge in self.running("edge"):
                address = re.escape(self.network.address(node))
                states = re.findall(rf"node sip:{address}:\S+ is (\w+)", self.processes[edge].output())
                assert states[-1:] == ["up"], f"{edge} does not reach {node}"
        assert leases.keys() >= set(configuration.GROUPS), "some groups have no owner"
        assert {owner for owner, _ in leases.values()} == set(nodes), f"the owners are not {nodes}: {leases}"
        return leases

    def settle(self) -> dict[str, tuple[str, int]]:
        """Waits until the leases have also stopped moving."""
        seen: list[dict[str, tuple[str, int]]] = []

        def check() -> dict[str, tuple[str, int]]:
            seen.append(self.settled())
            assert seen[-8:] == [seen[-1]] * 8, "the leases keep moving"
            return seen[-1]

        return eventually(check)
