"""Turns the runs into the tables and the chart of docs/performance.md."""

import os
import platform
import re
import subprocess
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import chart
import register

Figures = dict[str, Any]
Runs = dict[str, list[Figures]]
Series = list[float]

DOCS = Path(__file__).resolve().parents[2] / "docs"
START, END = "<!-- scripts/bench writes from here -->", "<!-- to here -->"
CPU, BARE, PEER_CPU = "server_cpu_us_per_packet.median", "bare_cpu_us_per_packet.median", "cpu_us_per_packet"
KPIS = {
    "kpi1_press_to_grant": "1. Press to grant, in a running call",
    "kpi2_emergency_call": "1. Press to grant, starting an emergency call",
    "kpi2_group_call": "2. Press to grant, starting a group call",
    "kpi2_private_call": "2. Press to grant, starting a private call",
    "kpi3_talker_to_listener": "3. Talker to listener",
    "kpi3_while_catching_up": "3. The same, for legs that are catching up",
    "kpi4_late_entry": "4. Late entry, to the first frame",
}


def number(value: float) -> str:
    """A value that is close to 1 gets a fourth digit, since such a ratio can miss its target by less than the third."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.{4 if 1 < value < 1.2 else 3}g}"


def spread(values: Series) -> str:
    if not values:
        return "none"
    return number(median(values)) + (
        f" ({number(min(values))} to {number(max(values))})" if len(set(values)) > 1 else ""
    )


def over(above: Series, below: Series, scale: float = 1) -> Series:
    return [scale * one / other for one, other in zip(above, below, strict=True)]


def table(heading: str, rows: list[list[str]]) -> str:
    lines = [heading, "---|" * heading.count("|") + "---", *(" | ".join(row) for row in rows)]
    return "".join(f"|{line}|\n" if line.startswith("---") else f"| {line} |\n" for line in lines)


class Report:
    def __init__(self, runs: Runs) -> None:
        self.runs = runs
        self.rows: list[list[str]] = []

    def series(self, work: str, path: str) -> Series:
        """One figure, of each pass that has it."""
        values: list[Any] = self.runs[work]
        for key in path.split("."):
            values = [value[key] for value in values if key in value]
        return values

    def heading(self, title: str, *commands: str) -> None:
        self.rows.append([f"**{title}**" + "".join(f"<br>`{command}`" for command in commands), "", "", ""])

    def work(self, title: str, *names: str) -> None:
        self.heading(title, *(f"bench {self.runs[name][0]['arguments']}" for name in names))
        for name in names:
            if rounds := sum(self.series(name, "generator_was_bottleneck")):
                self.row("Passes in which the generator fell behind", [rounds])
            if failures := sum(sum(run["failures"].values()) for run in self.runs[name]):
                self.row("Requests that failed", [failures], "= 0")

    def row(self, title: str, values: Series, target: str = "") -> None:
        """A target of "= 0" must hold in every pass, and any other at the median."""
        verdict = ""
        if target:
            relation, limit = target.split()[0], float(target.split()[1])
            holds: Callable[[float], bool] = {
                "<": limit.__gt__,
                "≤": limit.__ge__,
                ">": limit.__lt__,
                "≥": limit.__le__,
                "=": limit.__eq__,
            }[relation]
            rounds = sum(map(holds, values))
            if rounds == len(values):
                verdict = "Met"
            elif relation != "=" and holds(median(values)):
                verdict = f"Met in {rounds} of {len(values)}"
            else:
                verdict = "**Missed**"
        self.rows.append([title, spread(values), target, verdict])

    def wait(self, title: str, work: str, path: str, target: str = "") -> None:
        self.row(f"{title}, ms", self.series(work, f"latency_ms.{path}"), target)

    def loss(self, work: str) -> None:
        expected = number(median(self.series(work, "frames_expected")))
        self.row(f"Frames lost or clipped, of {expected}", self.series(work, "frames_lost"), "= 0")

    def fan_out(self, work: str, advantage: str, overhead: str) -> None:
        ours, peer = self.series(work, CPU), self.series(f"{work} rtpengine", PEER_CPU)
        self.row("CPU for each delivered packet, µs", ours)
        self.row("The same for rtpengine", peer)
        self.row("The same for the bare loop", self.series(work, BARE))
        self.row("rtpengine / Talkburst", over(peer, ours), advantage)
        self.row("Talkburst / bare loop", self.series(work, "ratio.median"), overhead)
        self.row("rtpengine / bare loop", over(peer, self.series(work, BARE)))
        self.loss(work)
        delivered = self.series(f"{work} rtpengine", "delivered_share")
        self.row("Frames that rtpengine lost, %", [100 - 100 * share for share in delivered])
        ours, peer = self.series(work, "server_bytes_per_leg"), self.series(f"{work} rtpengine", "bytes_per_leg")
        self.row("Memory for each leg, kB", [size / 1000 for size in ours])
        self.row("The same for rtpengine", [size / 1000 for size in peer])
        self.row("Memory, Talkburst / rtpengine", over(ours, peer), "< 0.5")
        code = self.series(work, "server_code_bytes_per_leg")
        data = [whole - part for whole, part in zip(ours, code, strict=True)]
        self.row("The same without our code, which the first call pages in", over(data, peer))

    def media(self) -> None:
        self.heading("The machine itself")
        self.row("Its longest stall in 10 s, with both cores busy, ms", self.series("machine", "stall_ms"))
        self.work("One talker to 500 SRTP listeners", "500")
        self.fan_out("500", "≥ 2.3", "≤ 1.15")
        self.row("Talkburst / bare loop, with `--suite gcm`", self.series("500 gcm", "ratio.median"))
        self.work("100 groups of 10, all talking", "100x10")
        self.fan_out("100x10", "≥ 2", "")
        self.work("One group of 3,000 listeners, for 60 s", "3000")
        self.loss("3000")
        self.wait("Talker to last listener at p99", "3000", "kpi3_talker_to_last_listener.p99", "< 20")
        self.wait("The same at p50", "3000", "kpi3_talker_to_last_listener.p50")
        sizes = self.series("3000", "server_bytes_per_leg")
        self.row("Memory for each leg, kB", [size / 1000 for size in sizes], "< 8.5")

    def calls(self) -> None:
        self.work("70% of full load", "70%")
        self.loss("70%")
        self.wait("Press to grant at p99", "70%", "kpi1_press_to_grant.p99", "< 5")
        self.wait("Private call, press to grant at p99", "70%", "kpi2_private_call.p99", "< 20")
        self.work("Twice full load", "200%")
        self.loss("200%")
        self.row("Groups that talk at once", self.series("200%", "groups_talking"))
        self.row("Requests refused with 503", self.series("200%", "refused_with_503"), "> 0")
        timely = over(self.series("200%", "emergencies_granted_in_300_ms"), self.series("200%", "emergencies"), 100)
        self.row("Emergency calls granted within 300 ms, %", timely, "≥ 99")
        for work, title, limit in [("big call", "", 300), ("pre-established", ", with pre-established sessions", 50)]:
            self.work(f"A pre-arranged call to 1,000 idle members{title}", work)
            self.loss(work)
            self.wait("Press to first frame at p95", work, "press_to_first_frame.p95", f"≤ {limit}")
            self.wait("Talker to listener at p99, for legs that catch up", work, "kpi3_while_catching_up.p99")
            self.wait("Late entry at p95", work, "kpi4_late_entry.p95", "< 20")
            self.wait("A private call during the set-up, at worst", work, "kpi2_private_call.max")

    def sign_in(self) -> None:
        ours, peer = self.series("register", "us"), self.series("register kamailio", "us")
        self.heading(
            f"{register.USERS:,} digest REGISTERs from SIPp, {register.RATE:,} a second",
            f"sipp -sf benches/peers/register.xml {register.LOAD}",
        )
        self.row("CPU for each, with its challenge, µs", ours)
        self.row(
            "Of that, on the control thread: all but the database and the log", self.series("register", "control_us")
        )
        self.row("CPU for each in Kamailio, which keeps neither", peer)
        self.row("Talkburst / Kamailio", over(ours, peer), "≤ 1")
        stored = self.series("register kamailio stored", "us")
        self.row("CPU for each in Kamailio when it keeps both", stored)
        self.row("Talkburst / that", over(ours, stored))
        for work, title, seconds, size in [
            ("100k", "100,000 radios", "≤ 60", "< 400"),
            ("tls", "15,000 over TLS", "", ""),
        ]:
            self.work(f"{title}, with five affiliations each", work)
            self.row("Until all are signed in, s", self.series(work, "seconds"), seconds)
            self.row("Memory then, MB", self.series(work, "server_megabytes"), size)
            self.row("Peak memory since the start, MB", self.series(work, "server_peak_megabytes"))

    def scaling(self) -> None:
        self.work("Ten times as many, against the runs above", "10x10", "300", "10k")
        for title, small, large, path in [
            ("CPU for each packet, 100 groups / 10", "10x10", "100x10", CPU),
            ("CPU for each packet, 3,000 listeners / 300", "300", "3000", CPU),
            ("CPU for each sign-in, 100,000 radios / 10,000", "10k", "100k", "server_cpu_us_per_radio"),
        ]:
            self.row(title, over(self.series(large, path), self.series(small, path)), "< 1.25")
        self.row(
            "Memory for each radio, 100,000 / 10,000",
            over(self.series("100k", "server_megabytes"), self.series("10k", "server_megabytes"), 0.1),
            "< 1.25",
        )

    def kpis(self) -> str:
        columns = ["p50", "p95", "p99", "max"]
        rows = [
            [title, *(spread(self.series("70%", f"latency_ms.{name}.{column}")) for column in columns)]
            for name, title in KPIS.items()
        ]
        return table(f"KPI at 70% of full load, ms | {' | '.join(columns)}", rows)

    def panels(self) -> list[chart.Panel]:
        def media(work: str) -> dict[str, Series]:
            peer = self.series(f"{work} rtpengine", PEER_CPU)
            return {"Talkburst": self.series(work, CPU), "rtpengine": peer, "Bare loop": self.series(work, BARE)}

        registrars = {"Talkburst": self.series("register", "us"), "Kamailio": self.series("register kamailio", "us")}
        return [
            ("One talker to 500 SRTP listeners: µs of CPU for each packet", media("500")),
            ("100 groups of 10: µs of CPU for each packet", media("100x10")),
            ("Digest REGISTER: µs of CPU for each", registrars),
        ]


def version(*command: str) -> str:
    said = subprocess.run(command, capture_output=True, text=True, check=False)
    return str(re.findall(r"\d+(?:\.\d+)+", said.stdout + said.stderr)[0])


def machine() -> str:
    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [platform.machine()]
    return (
        f"{os.cpu_count()} cores ({processor[0]}), Linux {version('uname', '-r')}, Rust {version('rustc', '-V')},\n"
        f"rtpengine {version('rtpengine', '--version')} and Kamailio {version('kamailio', '-v')}"
    )


def write(runs: Runs, full_load: int) -> str:
    report = Report(runs)
    for part in (report.media, report.calls, report.sign_in, report.scaling):
        part()
    text = (
        f"Measured with {machine()}. The tables have the median and range of {len(runs['500'])} passes.\n"
        f"**Full load is {full_load} talking groups of ten** on one core, found once and with overload control off.\n\n"
        f"{table('Work | Measured | Target | Result', report.rows)}\n{report.kpis()}"
    )
    page = DOCS / "performance.md"
    before, _, rest = page.read_text().partition(START)
    page.write_text(f"{before}{START}\n{text}{END}{rest.partition(END)[2]}")
    (DOCS / "performance.svg").write_text(chart.draw(report.panels()))
    return text
