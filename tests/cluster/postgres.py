"""The commands that make and run a PostgreSQL server."""

import os
import shutil
from pathlib import Path

from .process import Command, run

NOBODY = 65534


def programs() -> Path | None:
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    return Path(found).resolve().parent if found else None


def is_real_root() -> bool:
    """A plain user is root in the tests' user namespace, which has no other user."""
    return os.geteuid() == 0 and Path("/proc/self/uid_map").read_text().split()[2:] != ["1"]


def command(program: str, home: Path, *arguments: str) -> Command:
    """PostgreSQL does not run as root."""
    user = []
    if is_real_root():
        user = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
    elif os.geteuid() == 0:
        user = ["unshare", f"--map-user={NOBODY}", f"--map-group={NOBODY}"]
    return [*user, "env", "LC_ALL=C", f"{programs()}/{program}", *arguments, "-D", home / "data"]


def create(home: Path) -> None:
    if is_real_root():
        home.parent.chmod(0o711)
        for path in [home, *home.iterdir()]:
            os.chown(path, NOBODY, NOBODY)
    run(command("initdb", home, "--username=postgres", "--encoding=UTF8", "--no-locale", "--no-sync"))
    statements = "CREATE USER talkburst\nCREATE DATABASE talkburst OWNER talkburst\n"
    run([*command("postgres", home, "--single", "-F"), "postgres"], statements)
    with (home / "data/postgresql.conf").open("a") as settings:
        settings.write(f"include '{home}/postgresql.conf'\nhba_file = '{home}/pg_hba.conf'\n")
        settings.write("unix_socket_directories = ''\n")
