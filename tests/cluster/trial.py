"""What a scenario works with: a cluster in namespaces, radios, and the figures that it measures."""

import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from .cluster import Cluster
from .configuration import USERS
from .network import Namespaces
from .process import eventually
from .radio import Radio


class Trial(Cluster):
    network: Namespaces

    def __init__(self, folder: Path, is_full: bool) -> None:
        super().__init__(folder, Namespaces(folder))
        self.is_full = is_full
        self.figures: dict[str, list[float]] = {}
        self.misses: list[str] = []

    def note(self, text: str) -> None:
        """Leaves a line to read the logs by."""
        with (self.folder / "trial.log").open("a") as log:
            print(time.strftime("%T", time.gmtime()), f"{time.time():.3f}", text, file=log)

    def measure(self, name: str, value: float, limit: float | None = None) -> None:
        """Only the full form holds a time to its limit."""
        self.note(f"{name}: {value:.3f}")
        self.figures.setdefault(name, []).append(value)
        if self.is_full and limit is not None and value > limit:
            self.misses.append(f"{name} is {value:.2f}, over {limit}")

    def radios(self, count: int, groups: Sequence[str]) -> list[Radio]:
        return [Radio(self, user, groups) for user in USERS[:count]]

    def a_group_of_each_node(self) -> dict[str, str]:
        return {owner: group for group, (owner, _) in self.settle().items()}

    def rows(self, node: str, path: str, *fields: str) -> list[tuple[object, ...]]:
        """Some fields of a list, with everything in order."""
        values = ([item[field] for field in fields] for item in self.items(node, path))
        return sorted((tuple(sorted(v) if isinstance(v, list) else v for v in row) for row in values), key=str)

    def shows(self, path: str, fields: str, rows: Iterable[tuple[object, ...]]) -> Callable[[], None]:
        """A check that a list has just these rows, on every node."""
        expected = sorted(rows, key=str)

        def check() -> None:
            for node in self.running():
                found = self.rows(node, path, *fields.split())
                assert found == expected, f"{node} has the {path} {found}, not {expected}"

        return check

    def expect(self, path: str, fields: str, rows: Iterable[tuple[object, ...]]) -> None:
        eventually(self.shows(path, fields, rows))


def number(node: str) -> int:
    return int(node.removeprefix("node-"))
