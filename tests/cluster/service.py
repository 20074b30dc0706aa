"""Scenarios in which nothing fails."""

import os
import signal
from pathlib import Path

from .cluster import NODES, talkburst
from .configuration import GROUPS, ROOT, USERS
from .desk import Desk
from .process import TIMEOUT, Process, eventually, run
from .radio import Radio, mark, talk
from .trial import Trial, number


def node_added(trial: Trial) -> None:
    trial.launch("node-4")
    before = trial.settle()
    radios = trial.radios(3, GROUPS)
    trial.start("node-4")
    after = trial.settle()
    moved = [group for group in GROUPS if after[group] != before[group]]
    assert all(after[group][0] == "node-4" and after[group][1] > before[group][1] for group in moved), (before, after)
    share = 100 * len(moved) / len(GROUPS)
    trial.measure("Groups that move, %", share)
    # A quarter, within 2.7 standard deviations of a fair hash.
    assert 10 <= share <= 40
    talk(radios, moved[0])
    trial.expect("calls", "group node", [(moved[0], 4)])


def one_view(trial: Trial) -> None:
    """The API shows the whole cluster on every node."""
    trial.launch()
    owned = trial.a_group_of_each_node()
    groups = sorted(owned.values())
    radios = trial.radios(len(USERS), groups)
    trial.expect("sign-ins", "user groups", [(user, groups) for user in USERS])
    url = f"https://{trial.network.address(NODES[1])}:8443"
    status_page = run(
        ["env", f"TALKBURST_ADMIN_TOKEN={trial.token}", talkburst(), "status", "--url", url, "--ca", trial.ca]
    )
    assert "this is node 2, NATS up" in status_page and status_page.count("up, groups") == len(NODES), status_page

    for group in groups:
        talk(radios, group)
    trial.expect("calls", "group node legs", [(group, number(node), len(USERS)) for node, group in owned.items()])
    trial.expect("talkbursts", "group talker complete", [(group, USERS[0], True) for group in groups])

    for latitude, radio in enumerate(radios):
        radio.send(f"move {latitude} 7")
        radio.send("report-location")

    def are_located() -> None:
        for node in NODES:
            found = {item["user"]: round(item["latitude"], 3) for item in trial.items(node, "locations")}
            assert found == {user: latitude for latitude, user in enumerate(USERS)}, f"{node} has {found}"

    eventually(are_located)

    order = {"by": "control", "action": "regroup", "id": "task-force", "users": USERS[:3]}
    status, body = trial.request(NODES[1], "POST", "orders", order)
    assert status < 300, body
    trial.expect("regroups", "id", [("task-force",)])
    for radio in radios[:3]:
        radio.expect("regroup", group="task-force", active=True)
    talk(radios[:3], "task-force")

    for radio, group in zip(radios[3:], groups, strict=True):
        radio.send(f"select {group}")
        radio.send("alert")
        radios[0].expect("alert", group=group, user=radio.user)
    trial.expect("alerts", "user group", zip(USERS[3:], groups, strict=True))

    stream = ["curl", "-iN", "--noproxy", "*", "--cacert", str(trial.ca), "-H", f"Authorization: Bearer {trial.token}"]
    events = Process([*stream, f"{url}/api/v1/events"], trial.folder / "events.log")
    events.await_output("text/event-stream")
    status, body = trial.request(NODES[0], "PUT", "users/recruit", {"password": trial.password})
    assert status < 300, body
    events.await_output('"entry":"users/recruit"')
    assert "reset" not in events.output()
    trial.expect("users", "id", [(user,) for user in [*USERS, "recruit"]])
    group = owned[NODES[2]]
    status, body = trial.request(NODES[1], "PATCH", f"groups/{group}", {"members": [*USERS, "recruit"]})
    assert status < 300, body

    def is_member() -> None:
        assert all("recruit" in trial.get(node, f"groups/{group}")["members"] for node in NODES)

    eventually(is_member)
    recruit = Radio(trial, "recruit", [group])
    talk([recruit, *radios], group)


def private_call(trial: Trial) -> None:
    """A call runs where its caller lands, so each user calls the next, and the nodes must differ."""
    trial.launch()
    radios = trial.radios(len(USERS), GROUPS[:1])
    nodes = set()
    for caller, callee in zip(radios, radios[1:] + radios[:1], strict=True):
        talk([caller, callee], f"@{callee.user}")
        talk([callee, caller], f"@{caller.user}")
        trial.expect("calls", "caller", [(caller.user,)])
        nodes.add(trial.items(NODES[0], "calls")[0]["node"])
        callee.send(f"leave @{caller.user}")
        caller.expect("call_ended")
        trial.expect("calls", "caller", [])
    assert len(nodes) > 1


def console(trial: Trial) -> None:
    """A desk on one node talks in each node's group, which takes its floor messages to reach the owner."""
    trial.launch()
    groups = list(trial.a_group_of_each_node().values())
    radios = trial.radios(2, groups)
    desk = Desk(trial, NODES[0], "control")
    desk.order("listen", gains=dict.fromkeys(groups, 1), selected=None)
    for group in groups:
        talk(radios, group)

        def has_joined(group: str = group) -> None:
            assert (group, 3) in trial.rows(NODES[0], "calls", "group", "legs")

        eventually(has_joined)
        mark(radios)
        desk.order("press", groups=[group], kind="normal", tone="steady")
        assert radios[0].expect("talkburst_heard", group=group, talker="control")["frames"] > 0


def strays(trial: Trial) -> None:
    """A node that starts with another domain, another vault key or a stale fleet file changes nothing."""
    trial.launch("node-4")
    home = trial.folder / "node-4"
    config = (home / "talkburst.toml").read_text()
    (home / "talkburst.toml").write_text(config.replace('"example.org"', '"example.net"'))
    trial.start("node-4")
    stray = trial.processes.pop("node-4")
    assert stray.wait(TIMEOUT) == 1 and "the cluster's domain is example.org" in stray.output()

    (home / "talkburst.toml").write_text(config.replace("[http]", '[http]\nurl = "https://ptt.example.org"'))
    trial.start("node-4")
    trial.processes["node-4"].await_output(" ready ")
    trial.processes.pop("node-4").end(signal.SIGTERM)
    (home / "other.key").write_text(f"talkburst-vault-1 {'ab' * 32}")
    (home / "talkburst.toml").write_text(config.replace('"vault.key"', '"other.key"'))
    trial.start("node-4")
    stray = trial.processes.pop("node-4")
    assert stray.wait(TIMEOUT) == 1 and "NATS has state under another vault key" in stray.output()
    assert "the stored master secrets are under another vault key" in stray.output()

    (home / "talkburst.toml").write_text(config)
    (home / "fleet.toml").write_text((home / "fleet.toml").read_text().rpartition("[[group]]")[0])
    trial.start("node-4")
    trial.processes["node-4"].await_output("applied only at SIGHUP")
    assert trial.settle().keys() == set(GROUPS)
    talk(trial.radios(2, GROUPS[-1:]), GROUPS[-1])
    trial.processes["node-4"].send_signal(signal.SIGHUP)
    trial.expect("groups", "id", [(group,) for group in GROUPS[:-1]])


def live_processes() -> set[str]:
    """Those of the test's own PID namespace. A zombie has no program."""
    return {path.parent.name for path in Path("/proc").glob("[0-9]*/exe") if os.path.exists(path)}


def script(trial: Trial) -> None:
    """scripts/cluster prints commands that work, and leaves nothing after Ctrl-C."""
    before = live_processes()
    temporary = trial.folder / "temporary"
    temporary.mkdir()
    for folder in (trial.folder, temporary):
        folder.chmod(0o711)
    process = Process([ROOT / "scripts/cluster"], trial.folder / "script.log", TMPDIR=str(temporary))
    process.await_output("Ctrl-C")
    lines = process.output().splitlines()
    assert run(["sh", "-c", next(line for line in lines if "curl " in line)]).count('"up"') == len(NODES)
    radio = next(line for line in lines if " radio " in line)
    assert '"affiliated"' in run(["sh", "-c", f"{radio} --json"], "quit\n")
    assert any(temporary.iterdir()) and live_processes() > before
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait(TIMEOUT) == 0
    assert not any(temporary.iterdir())

    def are_gone() -> None:
        assert live_processes() == before

    eventually(are_gone)
