"""The CPU time of a digest REGISTER, with the same SIPp scenario against Talkburst and Kamailio."""

import socket
import sqlite3
import subprocess
import tempfile
import time
from contextlib import closing
from pathlib import Path

HERE = Path(__file__).resolve().parent
PORT, USERS, RATE = 41060, 10_000, 1000
LOAD = f"-inf users.csv -r {RATE} -m {USERS}"
SCHEMAS = Path("/usr/share/kamailio/db_sqlite")
# For the last sign-ins to be saved.
SAVING_SECONDS = 1.5
THREADS = {"us": "", "control_us": "control"}
PROBE = (
    b"REGISTER sip:example.org SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1;branch=z9hG4bK1;rport\r\nCall-ID: probe\r\n"
    b"From: <sip:probe@example.org>;tag=1\r\nTo: <sip:probe@example.org>\r\nCSeq: 1 REGISTER\r\n\r\n"
)


def cpu_microseconds(process: int, name: str = "") -> float:
    """Of its threads whose names start so, and of its children."""
    threads = (it for it in Path(f"/proc/{process}/task").iterdir() if (it / "comm").read_text().startswith(name))
    own = sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1000
    children = subprocess.run(["pgrep", "-P", str(process)], capture_output=True, text=True, check=False).stdout
    return own + sum(cpu_microseconds(int(child), name) for child in children.split())


def await_answer() -> None:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.settimeout(0.2)
        for _ in range(100):
            probe.sendto(PROBE, ("127.0.0.1", PORT))
            try:
                probe.recv(4096)
                return
            except TimeoutError:
                pass
    raise RuntimeError("the registrar does not answer")


def measure(command: list[str], folder: Path) -> dict[str, float]:
    lines = (f"user-{number};[authentication username=user-{number} password=secret]\n" for number in range(USERS))
    (folder / "users.csv").write_text("SEQUENTIAL\n" + "".join(lines))
    sipp = f"sipp 127.0.0.1:{PORT} -i 127.0.0.1 -p {PORT + 1} {LOAD} -nostdin".split()
    with (folder / "log").open("w") as log:
        server = subprocess.Popen(["taskset", "-c", "0", *command], cwd=folder, stdout=log, stderr=log)
    try:
        await_answer()
        before = {figure: cpu_microseconds(server.pid, name) for figure, name in THREADS.items()}
        scenario = ["-sf", str(HERE / "register.xml"), "-buff_size", "4000000"]
        subprocess.run(["taskset", "-c", "1", *sipp, *scenario], cwd=folder, capture_output=True, check=True)
        time.sleep(SAVING_SECONDS)
        return {
            figure: (cpu_microseconds(server.pid, name) - before[figure]) / USERS for figure, name in THREADS.items()
        }
    finally:
        server.terminate()
        server.wait()


def talkburst(program: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        users = (f"[[user]]\nid = 'user-{number}'\npassword = 'secret'\n" for number in range(USERS))
        (folder / "fleet.toml").write_text("".join(users))
        config = f"domain = 'example.org'\nsip.listen = ['udp://127.0.0.1:{PORT}']\nhttp.listen = '127.0.0.1:0'\n"
        (folder / "talkburst.toml").write_text(config)
        return measure([program, "serve", "--config", "talkburst.toml"], folder)


def kamailio(*more: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        options = ["-DD", "-E", "-m", "512", "-M", "8", "-x", "fm", "-X", "fm", "-Y", name, "-w", name, *more]
        return measure(["kamailio", "-f", str(HERE / "kamailio.cfg"), *options], Path(name))


def kamailio_with_storage() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name, closing(sqlite3.connect(f"{name}/location.db")) as database:
        tables = ((SCHEMAS / f"{part}-create.sql").read_text() for part in ("standard", "usrloc"))
        database.executescript("PRAGMA journal_mode = WAL;" + "".join(tables))
        figures = kamailio("-A", f'DATABASE="sqlite:///{name}/location.db"')
        if database.execute("SELECT COUNT(*) FROM location").fetchone() != (USERS,):
            raise RuntimeError("Kamailio has not saved every sign-in")
        return figures
