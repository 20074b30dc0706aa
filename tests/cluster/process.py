"""Starting programs, and waiting for things."""

import contextlib
import os
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
Command = Sequence[str | Path]

# In seconds. It only ends a wait for what will not come.
TIMEOUT = 40


def run(command: Command, text: str = "") -> str:
    result = subprocess.run(command, input=text, capture_output=True, text=True, check=False, cwd="/", timeout=TIMEOUT)
    if result.returncode != 0:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{result.stdout}{result.stderr}")
    return result.stdout


def eventually(check: Callable[[], T], timeout: float = TIMEOUT) -> T:
    """Repeats a check until its assertions hold and its servers answer."""
    end = time.monotonic() + timeout
    while True:
        try:
            return check()
        except (AssertionError, OSError):
            if time.monotonic() > end:
                raise
        time.sleep(0.05)


class Process(subprocess.Popen[bytes]):
    """A program in a process group of its own, which Ctrl-C does not reach."""

    def __init__(self, command: Command, log: Path, **environment: str) -> None:
        self.log = log
        with log.open("ab") as output:
            self.log_start = output.tell()
            super().__init__(
                command,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                bufsize=0,
                cwd=log.parent,
                env=os.environ | environment,
                start_new_session=True,
            )

    def output(self) -> str:
        return self.log.read_bytes()[self.log_start :].decode(errors="replace")

    def require_alive(self) -> None:
        if self.poll() is not None:
            raise RuntimeError(f"{self.log.stem} ended with status {self.returncode}:\n{self.output()[-2000:]}")

    def await_output(self, text: str) -> None:
        def check() -> None:
            self.require_alive()
            assert text in self.output(), f"{self.log.stem} has not said {text!r}"

        eventually(check)

    def end(self, number: signal.Signals = signal.SIGKILL) -> None:
        if self.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.pid, number)
            self.wait(TIMEOUT)
