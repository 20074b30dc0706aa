"""Writes a folder for each host, from the files of packaging/cluster."""

import json
from pathlib import Path

from .network import HOSTS, SHIPPED_SUBNET, Network
from .process import run

ROOT = Path(__file__).resolve().parents[2]
SHIPPED = ROOT / "packaging/cluster"
USERS = ["engine-1", "ladder-2", "medic-3", "rescue-4", "chief", "control"]
GROUPS = ["operations", *(f"team-{n}" for n in range(1, 60))]
RIGHTS = ["emergency-call", "emergency-alert", "cancel-emergency", "private-call", "regroup", "locate", "history"]


def fleet(password: str) -> str:
    entries = [f'[[role]]\nid = "responder"\nallow = {json.dumps(RIGHTS)}\n']
    entries += [f'[[user]]\nid = "{user}"\nrole = "responder"\npassword = "{password}"\n' for user in USERS]
    entries[1] += "record = true\n"
    rules = f'members = {json.dumps(USERS)}\nhang_time = "10m"\ntalk_limit = "5m"\n'
    return "\n".join(entries + [f'[[group]]\nid = "{group}"\n{rules}' for group in GROUPS])


def write(folder: Path, network: Network, hosts: list[str], fleet_text: str) -> None:
    def adapt(host: str, name: str, changes: dict[str, str]) -> None:
        text = (SHIPPED / name).read_text()
        for old, new in changes.items():
            assert old in text, f"{name} no longer has {old}"
            text = text.replace(old, new)
        (folder / host / name).write_text(text.replace(SHIPPED_SUBNET, network.subnet))

    run([SHIPPED / "make-certificates", folder, *(f"{host}={network.address(host)}" for host in hosts)])
    edges = [network.address(host) for host in hosts if host.startswith("edge")]
    for host in hosts:
        home, own = str(folder / host), f"{SHIPPED_SUBNET}{HOSTS[host]}"
        kind, _, number = host.partition("-")
        if kind == "node":
            changes = {"node = 1": f"node = {number}", "192.0.2.11": own, '["192.0.2.2"]': json.dumps(edges)}
            adapt(host, "talkburst.toml", changes | {"/etc/talkburst": home, "/var/lib/talkburst": f"{home}/data"})
            (folder / host / "fleet.toml").write_text(fleet_text)
        elif kind == "nats":
            changes = {"nats-1": host, "listen: 192.0.2.21": f"listen: {own}", "127.0.0.1": own}
            adapt(host, "nats.conf", changes | {"/etc/nats": home, "/var/lib/nats": home})
        elif kind == "edge":
            adapt(host, "kamailio.cfg", {"192.0.2.2": own, "/etc/kamailio": home})
            adapt(host, "tls.cfg", {"/etc/kamailio": home})
            last = "1 sip:192.0.2.13:5061;transport=tls 9\n"
            adapt(host, "dispatcher.list", {last: last + last.replace(".13", ".14")} if "node-4" in hosts else {})
        else:
            adapt(host, "postgresql.conf", {"/etc/postgresql": home})
            adapt(host, "pg_hba.conf", {})
