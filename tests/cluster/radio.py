"""Real radios, driven by their commands and watched by their JSON events."""

import json
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .cluster import Cluster, Json, talkburst
from .process import Process, eventually


def user_of(person: Json) -> str:
    return str(person.get("id")).removeprefix("sip:").partition("@")[0]


class Radio:
    def __init__(self, cluster: Cluster, user: str, groups: Sequence[str], edge: str = "edge-1") -> None:
        self.user = user
        self.start = 0
        command = [str(talkburst()), "radio", "--json", "--user", user, "--ca", str(cluster.ca)]
        command += ["--server", f"tls://{cluster.network.address(edge)}", *(f"--group={group}" for group in groups)]
        self.process = Process(command, cluster.folder / f"{user}.log", TALKBURST_PASSWORD=cluster.password)

        def is_affiliated() -> None:
            assert any(set(event["groups"]) >= set(groups) for event in self.events("affiliated")), f"{user} is not in"

        eventually(is_affiliated)

    def send(self, command: str) -> None:
        assert self.process.stdin
        self.process.stdin.write(f"{command}\n".encode())

    def mark(self) -> None:
        """From now on, earlier events do not count."""
        self.start = self.process.output().count("\n")

    def events(self, name: str, ever: bool = False, **fields: object) -> list[Json]:
        self.process.require_alive()
        lines = self.process.output().split("\n")[0 if ever else self.start : -1]
        events = [json.loads(line) for line in lines if line.startswith("{") and f'"{name}"' in line]
        for event in events:
            event |= {key: user_of(value) for key, value in event.items() if isinstance(value, dict)}
        return [event for event in events if event["event"] == name and fields.items() <= event.items()]

    def expect(self, name: str, **fields: object) -> Json:
        """Waits for the first such event since the mark. A person is matched by ID."""

        def check() -> Json:
            events = self.events(name, False, **fields)
            assert events, f"{self.user} has had no {name} {fields}"
            return events[0]

        return eventually(check)


def mark(radios: Sequence[Radio]) -> None:
    for radio in radios:
        radio.mark()


def await_floor(radios: Sequence[Radio], group: str) -> float:
    """The Unix time by which the first radio had the floor, and all the others knew."""
    talker, *listeners = radios
    events = [talker.expect("floor_granted", group=group)]
    events += [listener.expect("floor_taken", talker=talker.user) for listener in listeners]
    return float(max(event["time_ms"] for event in events)) / 1000


def press(radios: Sequence[Radio], group: str, urgency: str = "") -> float:
    """The first radio presses. Gives the seconds until it talks."""
    mark(radios)
    pressed = time.time()
    radios[0].send(f"press {group} {urgency}")
    return await_floor(radios, group) - pressed


def release(radios: Sequence[Radio]) -> tuple[int, list[Json]]:
    """Gives the frames that the first radio has sent, and what each of the others has heard."""
    talker, *listeners = radios
    assert not talker.events("floor_revoked"), f"{talker.user} has lost the floor"
    mark(radios)
    talker.send("release")
    sent = talker.expect("talkburst_sent")["frames"]
    return sent, [listener.expect("talkburst_heard", talker=talker.user) for listener in listeners]


@contextmanager
def talking(radios: Sequence[Radio], group: str, urgency: str = "") -> Iterator[float]:
    """The first radio talks meanwhile, and each of the others must hear every frame, as one talkburst."""
    waited = press(radios, group, urgency)
    time.sleep(0.3)
    yield waited
    assert not radios[0].events("talkburst_sent"), f"the talkburst of {radios[0].user} was cut"
    sent, heard = release(radios)
    assert sent > 0 and all((event["frames"], event["lost"]) == (sent, 0) for event in heard), f"of {sent}: {heard}"


def talk(radios: Sequence[Radio], group: str, urgency: str = "") -> float:
    with talking(radios, group, urgency) as waited:
        return waited
