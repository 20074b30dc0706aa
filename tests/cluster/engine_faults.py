"""Scenarios in which NATS or PostgreSQL fails."""

import time

from .cluster import NATS, NODES
from .process import eventually
from .radio import talk, talking
from .trial import Trial, number


def one_nats_dies(trial: Trial) -> None:
    """Each in turn, so that the leader is among them."""
    trial.launch()
    groups = list(trial.a_group_of_each_node().values())
    radios = trial.radios(3, groups)
    leases = trial.settle()
    for group in groups:
        talk(radios, group)
    calls = trial.rows(NODES[0], "calls", "id", "node")
    assert len(calls) == len(groups)
    for server, group in zip(NATS, groups, strict=True):
        with talking(radios, group):
            trial.note(f"killing {server}")
            trial.kill(server)
            time.sleep(15 if trial.is_full else 2)
        for other in groups:
            trial.measure("Press to talking, s", talk(radios, other))
        assert trial.settle() == leases
        trial.start(server)
        trial.processes[server].await_output("Server is ready")
    assert trial.settle() == leases
    trial.expect("calls", "id node", calls)
    for radio in radios:
        assert len(radio.events("call_started", ever=True)) == len(groups) and not radio.events("call_ended", ever=True)


def all_nats_down(trial: Trial) -> None:
    trial.launch()
    groups = trial.a_group_of_each_node()
    radios = trial.radios(3, list(groups.values()))
    leases = trial.settle()

    def knows() -> None:
        assert not any(trial.get(node, "cluster")["nats_up"] for node in NODES), "a node takes NATS to be up"
        assert all(trial.metric(node, "cluster_nats_up") == 0 for node in NODES)

    with talking(radios, groups[NODES[0]]):
        for server in NATS:
            trial.kill(server)
        eventually(knows)
        time.sleep(30 if trial.is_full else 3)
    talk(radios, groups[NODES[0]])
    assert not any(radio.events("call_ended", ever=True) for radio in radios)
    for group in groups.values():
        trial.measure("Emergency press to talking, s", talk(radios, group, "emergency"))
    calls = [(group, number(node), "emergency") for node, group in groups.items()]
    trial.expect("calls", "group node urgency", calls)
    assert all(trial.leases(node) == leases for node in NODES)

    with talking(radios, groups[NODES[0]]):
        for server in NATS:
            trial.start(server)
        assert trial.settle() == leases
    trial.expect("calls", "group node urgency", calls)
    trial.expect("emergencies", "group", [(group,) for group in groups.values()])


def postgres_down(trial: Trial) -> None:
    trial.launch()
    groups = list(trial.a_group_of_each_node().values())
    radios = trial.radios(3, groups)
    with talking(radios, groups[0]):
        trial.kill("postgres")
    records = [(groups[0], True)]
    end = time.monotonic() + (60 if trial.is_full else 3)
    for node in NODES:
        status, problem = trial.request(node, "PATCH", "users/chief", {"alias": "Refused"})
        assert status == 503 and problem["detail"], f"{node} answers {status}: {problem}"
    while time.monotonic() < end:
        for group in groups:
            trial.measure("Press to talking, s", talk(radios, group))
            records.append((group, True))

    trial.start("postgres")
    returned = time.time()
    trial.expect("talkbursts", "group complete", records)
    trial.measure("Return to all records, s", time.time() - returned)

    def change() -> None:
        assert trial.get(NODES[0], "users/chief").get("alias") != "Refused"
        status, body = trial.request(NODES[0], "PATCH", "users/chief", {"alias": "Chief"})
        assert status == 200, body

    eventually(change)
