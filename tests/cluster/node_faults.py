"""Scenarios in which a node dies, stalls, is cut off or restarts."""

import random
import signal
import time
from collections.abc import Callable, Sequence

from .cluster import NODES
from .configuration import GROUPS, USERS
from .process import Process, eventually
from .radio import Radio, await_floor, mark, press, release, talk, talking
from .trial import Trial, number

GROUP = GROUPS[0]
LIMIT = 3


def owner_killed(trial: Trial) -> None:
    trial.launch()
    radios = talker, _, alerter = trial.radios(3, GROUPS[:2])
    alerter.send("alert")
    for turn in range(20 if trial.is_full else 2):
        is_urgent = turn % 2 == 1
        owner, fence = trial.settle()[GROUP]
        press(radios, GROUP, "emergency" if is_urgent else "")
        checks = [
            trial.shows("alerts", "group user", [(GROUP, alerter.user)]),
            trial.shows("emergencies", "group declared_by", [(GROUP, [talker.user])] if is_urgent else []),
            trial.shows("sign-ins", "user groups", [(radio.user, sorted(GROUPS[:2])) for radio in radios]),
        ]
        # At any phase of the heartbeats and the probes.
        time.sleep(random.uniform(0.3, 1.3))
        mark(radios)
        trial.note(f"killing {owner}")
        killed = time.time()
        trial.kill(owner)
        trial.measure("Kill to talking again, s", await_floor(radios, GROUP) - killed, LIMIT)
        time.sleep(0.5)
        _, heard = release(radios)
        assert all(event["frames"] > 0 for event in heard), heard
        heir, new_fence = trial.leases(trial.running()[0])[GROUP]
        assert heir != owner and new_fence > fence
        urgency = "emergency" if is_urgent else "normal"
        for check in [*checks, trial.shows("calls", "group node urgency", [(GROUP, number(heir), urgency)])]:
            eventually(check)
        talk(radios, GROUP)
        trial.start(owner)
        trial.settle()
        for check in checks:
            eventually(check)
        if is_urgent:
            talker.send(f"cancel {GROUP}")
            trial.expect("emergencies", "group", [])
    for radio in radios:
        assert len(radio.events("signed_in", ever=True)) == 1, f"{radio.user} has signed in again"


def private_call_killed(trial: Trial) -> None:
    """A private call ends with its node. What was recorded stays, and the two are soon heard and recorded again."""
    trial.launch()
    radios = caller, callee = trial.radios(2, GROUPS[:1])
    name = f"@{callee.user}"

    def recordings() -> list[bool]:
        return [it["complete"] is True for it in trial.items(trial.running()[0], "talkbursts") if it["audio"]]

    def await_recordings(wanted: list[bool]) -> None:
        def check() -> None:
            assert recordings() == wanted, recordings()

        eventually(check)

    talk(radios, name)
    press(radios, name)
    await_recordings([True, False])
    [(owner,)] = trial.rows(NODES[0], "calls", "node")
    mark(radios)
    killed = time.time()
    trial.kill(next(node for node in NODES if number(node) == owner))
    ended = caller.expect("call_ended")["time_ms"] / 1000
    trial.measure("Kill until the talker knows that a private call is over, s", ended - killed, 2 * LIMIT)
    callee.expect("talkburst_heard")
    talk(radios, name)
    await_recordings([True, False, True])
    assert not caller.events("error", ever=True)


def await_takeover(trial: Trial, owner: str, fence: int) -> tuple[str, int]:
    def check() -> tuple[str, int]:
        heir, new_fence = trial.leases(next(node for node in NODES if node != owner))[GROUP]
        assert heir != owner and new_fence > fence, f"nobody has taken {GROUP} from {owner}"
        return heir, new_fence

    return eventually(check)


def raise_alarm(radios: Sequence[Radio]) -> None:
    """The first radio makes an emergency call and raises an alert, and the others must get both."""
    talk(radios, GROUP, "emergency")
    radios[0].send("alert")
    for listener in radios[1:]:
        listener.expect("alert", user=radios[0].user)


def divide(
    trial: Trial,
    radios: Sequence[Radio],
    fault: Callable[[str], None],
    heal: Callable[[str], None],
    *sides: list[Radio],
) -> None:
    """While the fault lasts, each side has an emergency. Afterwards there must be one call, and every emergency."""
    alarmed = sorted(side[0].user for side in sides)
    # This alert is from before the fault.
    radios[1].send("alert")
    trial.expect("alerts", "user", [(radios[1].user,)])
    # The longer it lasts, the further TCP backs off.
    for seconds in (0, 2, 5, 10, 30) if trial.is_full else (0,):
        owner, fence = trial.settle()[GROUP]
        talk(radios, GROUP)
        mark(radios)
        trial.note(f"losing {owner}")
        fault(owner)
        _, new_fence = await_takeover(trial, owner, fence)
        for radio in sides[0]:
            radio.expect("call_started", group=GROUP)
        for side in sides:
            raise_alarm(side)
        time.sleep(seconds)

        def is_whole(new_fence: int = new_fence) -> None:
            leases = {trial.leases(node)[GROUP] for node in NODES}
            assert len(leases) == 1 and min(leases)[1] >= new_fence, f"the leases are {leases}"
            trial.shows("calls", "group node urgency", [(GROUP, number(min(leases)[0]), "emergency")])()
            trial.shows("emergencies", "group declared_by", [(GROUP, alarmed)])()
            trial.shows("alerts", "user", [(user,) for user in [*alarmed, radios[1].user]])()

        trial.note("healing")
        healed = time.time()
        heal(owner)
        eventually(is_whole)
        trial.measure("Healing to one lease, one call and every emergency, s", time.time() - healed, LIMIT)
        trial.expect("calls", "participants", [(sorted(radio.user for radio in radios),)])
        trial.measure("Healing to every radio in that call, s", time.time() - healed)
        trial.settle()
        for side in sides:
            talk([side[0], *(radio for radio in radios if radio is not side[0])], GROUP)
        eventually(is_whole)
        for side in sides:
            side[0].send("cancel-alert")
            side[0].send(f"cancel {GROUP}")
        trial.expect("alerts", "user", [(radios[1].user,)])
        trial.expect("emergencies", "group", [])


def owner_paused(trial: Trial) -> None:
    trial.launch()
    radios = trial.radios(4, [GROUP])
    divide(
        trial,
        radios,
        lambda owner: trial.processes[owner].send_signal(signal.SIGSTOP),
        lambda owner: trial.processes[owner].send_signal(signal.SIGCONT),
        radios,
    )


def owner_cut_off(trial: Trial) -> None:
    """The owner is left with a second edge and two of the radios."""
    trial.launch("edge-2")
    trial.start("edge-2")
    trial.settle()
    many = trial.radios(2, [GROUP])
    few = [Radio(trial, user, [GROUP], "edge-2") for user in USERS[2:4]]

    def cut(owner: str) -> None:
        trial.network.cut([owner, "edge-2"], trial.processes.keys() - {owner, "edge-2"})

    divide(trial, many + few, cut, lambda _: trial.network.heal(), many, few)
    assert "failed to resolve" not in (trial.folder / "edge-1.log").read_text(), "the edge has kept a silent connection"


def owner_cut_off_behind_the_edge(trial: Trial) -> None:
    """The edge still reaches every node, so some radios' alerts land on the one that is alone."""
    trial.launch()
    radios = trial.radios(len(USERS), [GROUP])
    owner, fence = trial.settle()[GROUP]
    talk(radios, GROUP)
    mark(radios)
    trial.network.cut([owner], trial.processes.keys() - {owner, "edge-1"})
    await_takeover(trial, owner, fence)
    for radio in radios:
        radio.expect("call_started", group=GROUP)
    talk(radios, GROUP)
    for radio in radios:
        radio.send("alert")
        radio.expect("alert_acknowledged", active=True)
    assert 0 < len(trial.items(owner, "alerts")) < len(radios), "the alerts did not land on both sides"
    healed = time.time()
    trial.network.heal()
    trial.expect("alerts", "user", [(user,) for user in USERS])
    trial.expect("calls", "group", [(GROUP,)])
    trial.measure("Healing to one call and every alert, s", time.time() - healed, LIMIT)
    trial.settle()
    talk(radios, GROUP)


def rolling_restart(trial: Trial) -> None:
    trial.launch()
    groups = trial.a_group_of_each_node()
    radios = trial.radios(3, list(groups.values()))

    def talk_until(check: Callable[[], object], group: str) -> None:
        def attempt() -> None:
            # A talkburst that fails must not be tried again.
            try:
                trial.measure("Press to talking, s", talk(radios, group))
            except AssertionError as error:
                raise RuntimeError("a talkburst was not whole") from error
            check()

        eventually(attempt)

    for node, group in sorted(groups.items()):
        assert trial.settle()[group][0] == node
        process = trial.processes.pop(node)

        def has_ended(process: Process = process) -> None:
            assert process.poll() is not None, "the node is still draining"

        with talking(radios, group):
            trial.note(f"draining {node}")
            process.terminate()
            # Longer than the others wait for a silent node.
            time.sleep(3)
        talk_until(has_ended, group)
        assert process.returncode == 0
        trial.start(node)
        talk_until(trial.settled, group)
        talk(radios, group)
    for radio in radios:
        assert len(radio.events("signed_in", ever=True)) == 1, f"{radio.user} has signed in again"
