"""Scenarios of what the links, the edge and the API refuse."""

import select
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor

from .cluster import NODES
from .configuration import USERS
from .process import TIMEOUT
from .trial import Trial


def connect(trial: Trial, host: str, port: int, certificate: str = "") -> ssl.SSLSocket:
    context = ssl.create_default_context(cafile=trial.ca)
    if certificate:
        context.load_cert_chain(trial.folder / f"{certificate}.pem", trial.folder / f"{certificate}.key")
    address = trial.network.address(host)
    return context.wrap_socket(socket.create_connection((address, port), TIMEOUT), server_hostname=address)


def link_certificates(trial: Trial) -> None:
    trial.launch("node-4")

    def is_greeted(certificate: str) -> bool:
        """A node speaks first on a link."""
        try:
            with connect(trial, NODES[0], 7400, certificate) as link:
                return bool(link.recv(1))
        except (ssl.SSLError, ConnectionResetError):
            return False

    assert is_greeted("node-4/node")
    assert not is_greeted("")
    # The same authority has signed this one, also for use by a client.
    assert not is_greeted("nats-1/nats")


def no_open_relay(trial: Trial) -> None:
    """Whatever a radio names, the edge sends only to nodes."""
    trial.launch()
    with socket.create_server((trial.network.address("radios"), 0)) as bystander:
        target = "{}:{}".format(*bystander.getsockname())
        for method, tag in [("BYE", ";tag=b"), ("MESSAGE", ""), ("SUBSCRIBE", ";tag=b")]:
            lines = [
                f"{method} sip:somebody@{target};transport=tls SIP/2.0",
                f"Via: SIP/2.0/TLS {target};branch=z9hG4bK{method};rport",
                f"Route: <sip:{target};transport=tls;lr;received={target}>",
                "From: <sip:chief@example.org>;tag=a",
                f"To: <sip:somebody@example.org>{tag}",
                f"Call-ID: {method}",
                f"CSeq: 1 {method}",
                "Max-Forwards: 70",
                "Content-Length: 0",
            ]
            with connect(trial, "edge-1", 5061) as edge:
                edge.sendall("\r\n".join([*lines, "", ""]).encode())
                answer = edge.recv(4096)
            assert answer.startswith(b"SIP/2.0 4") and not answer.startswith(b"SIP/2.0 408"), answer
        assert not select.select([bystander], [], [], 0.5)[0], "the edge has connected to an address that a radio named"


def one_schedule(trial: Trial) -> None:
    """Changes that are scheduled on all nodes at once do not pass the limit together."""
    trial.launch()
    change = {"at": "2200-01-01T00:00:00Z", "entry": f"users/{USERS[0]}", "patch": {"alias": "Later"}}

    def add(node: str) -> int:
        return trial.request(node, "POST", "schedule", change)[0]

    with ThreadPoolExecutor(2 * len(NODES)) as pool:
        statuses = list(pool.map(add, [NODES[number % len(NODES)] for number in range(1020)]))
    assert (statuses.count(200), statuses.count(422)) == (1000, 20), {it: statuses.count(it) for it in set(statuses)}
