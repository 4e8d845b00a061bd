"""Does a paced cluster's memory level off while members come and go?

A clock, two servers and one agent stay for the whole run, under mutual TLS. Visiting agents join
under new names, bid for a second and leave, by SIGTERM and SIGKILL in turn. With every fifth comes
a third server, and with each a job for the resident agent, over a new connection.

A visitor is a real daemon in its own process. It is forked from one that has already imported the
code, since an interpreter's start would cost more than the rest of its visit.
"""

import argparse
import importlib
import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import psutil

import damq
from damq.certificates import Authority, Grant
from damq.cluster.process import DaemonProcess

CLOCK_FLAGS = ["--servers=s1,s2,s3", "--max-agents=64", "--policy=dam-live", "--mode=paced"]
STAY_SECONDS = 1.0
JOIN_SECONDS = 60.0
SERVER_EVERY = 5
SAMPLES = 10
LEVEL_MEGABYTES = 1.0
LEVEL_DESCRIPTORS = 8
"""What the second half of the run may add. Visitors who are there at a sample hold a few."""

FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(
    ["agentd.shell", "serverd.shell", "damq.certificates", "damq.cluster.process", "psutil", "ssl"]
)


class Usage(NamedTuple):
    megabytes: float
    descriptors: int

    @classmethod
    def of(cls, daemon: DaemonProcess) -> "Usage":
        process = psutil.Process(daemon.pid)
        return cls(process.memory_info().rss / 1e6, process.num_fds())


def run_visitor(package: str, flags: list[str], log_path: Path) -> None:
    os.dup2(os.open(log_path, os.O_WRONLY | os.O_APPEND), sys.stderr.fileno())
    sys.exit(importlib.import_module(f"{package}.cli").main(flags))


class Site:
    """The resident daemons, and what a visitor needs to find them."""

    def __init__(self, folder: Path, slot_ms: float) -> None:
        self.residents: dict[str, DaemonProcess] = {}
        self._folder = folder
        self._authority = Authority(folder)
        for role in ("clock", "server", "agent", "submitter", "observer"):
            self._authority.issue(Grant(role))
        self._start("clock", "coordinator_clock", [*CLOCK_FLAGS, f"--slot-ms={slot_ms}"])
        for name in ("s1", "s2"):
            self._start(name, "serverd", self._server_flags())
        self._start("resident", "agentd", [*self._agent_flags(), f"--state-dir={folder / 'jobs'}"])

    def agent_visit(self, number: int) -> None:
        with self._visitor("agentd", f"visitor-{number}", self._agent_flags(), number):
            address = self.residents["resident"].address
            with damq.Client(address, tls_dir=self._folder / "submitter") as client:
                client.submit(bytes(1000))
            time.sleep(STAY_SECONDS)

    def server_visit(self, number: int) -> None:
        with self._visitor("serverd", "s3", self._server_flags(), number):
            time.sleep(STAY_SECONDS)

    def await_start(self) -> None:
        with self._visitor("serverd", "s3", self._server_flags(), 0):
            while (status := self.status()).state != "running" or not status.agents:
                time.sleep(0.2)

    def status(self) -> damq.Status:
        return damq.read_status(self.residents["clock"].address, tls_dir=self._folder / "observer")

    def close(self) -> None:
        for daemon in reversed(self.residents.values()):
            daemon.ask_to_stop()
            daemon.reap(5)

    @contextmanager
    def _visitor(self, package: str, name: str, flags: list[str], number: int) -> Iterator[None]:
        log_path = self._folder / f"{name}.log"
        log_path.write_text("")
        flags = [f"--name={name}", *flags]
        visitor = FORKS.Process(target=run_visitor, args=(package, flags, log_path), daemon=True)
        visitor.start()
        try:
            deadline = time.monotonic() + JOIN_SECONDS
            while '"joined"' not in log_path.read_text():
                if time.monotonic() > deadline or not visitor.is_alive():
                    raise RuntimeError(f"{name} did not join:\n{log_path.read_text()}")
                time.sleep(0.1)
            yield
        finally:
            if visitor.is_alive():
                (visitor.kill if number % 2 else visitor.terminate)()
            visitor.join()
            log_path.unlink()

    def _start(self, name: str, package: str, flags: list[str]) -> None:
        names = [name]
        if name == "clock":
            names, flags = [], [*flags, f"--tls-dir={self._folder / 'clock'}"]
        self.residents[name] = DaemonProcess(package, names, flags, self._folder / f"{name}.log")
        self.residents[name].start()

    def _server_flags(self) -> list[str]:
        return [*self._member_flags("server"), "--service-rate=0.9"]

    def _agent_flags(self) -> list[str]:
        return [*self._member_flags("agent"), "--arrival-rate=0.2"]

    def _member_flags(self, role: str) -> list[str]:
        return [f"--clock={self.residents['clock'].address}", f"--tls-dir={self._folder / role}"]


def soak(site: Site, joins: int, seconds: float) -> list[dict[str, Usage]]:
    """Send the visitors at an even pace, and print the residents' usage along the way."""
    print("minute  joins" + "".join(f"{name + ' MB/fds':>18}" for name in site.residents))
    samples: list[dict[str, Usage]] = []
    visits, started_at = [], time.monotonic()
    with ThreadPoolExecutor(16) as agents, ThreadPoolExecutor(1) as servers:
        for number in range(1, joins + 1):
            visits.append(agents.submit(site.agent_visit, number))
            if number % SERVER_EVERY == 0:
                visits.append(servers.submit(site.server_visit, number // SERVER_EVERY))
            time.sleep(max(0.0, started_at + seconds * number / joins - time.monotonic()))
            if number * SAMPLES // joins > len(samples):
                samples.append({name: Usage.of(daemon) for name, daemon in site.residents.items()})
                cells = "".join(f"{mb:>14.1f}/{fds:<3}" for mb, fds in samples[-1].values())
                print(f"{(time.monotonic() - started_at) / 60:>6.1f}{number:>7}{cells}", flush=True)
    for visit in visits:
        visit.result()
    return samples


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--minutes", type=float, default=15)
    parser.add_argument("--joins", type=int, default=1000, help=f"at least {SAMPLES}")
    parser.add_argument("--slot-ms", type=float, default=50)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="damq-soak-") as folder:
        site = Site(Path(folder), arguments.slot_ms)
        try:
            site.await_start()
            samples = soak(site, max(arguments.joins, SAMPLES), arguments.minutes * 60)
            status = site.status()
        finally:
            site.close()
    resident = status.agent("resident")
    print(
        f"{status.slot:,} slots; {resident.served:,} of {resident.arrived:,} resident jobs served"
    )
    all_level = True
    for name, last in samples[-1].items():
        halfway = samples[SAMPLES // 2 - 1][name]
        added = Usage(last.megabytes - halfway.megabytes, last.descriptors - halfway.descriptors)
        is_level = added.megabytes <= LEVEL_MEGABYTES and added.descriptors <= LEVEL_DESCRIPTORS
        all_level &= is_level
        print(
            f"{name}: {added.megabytes:+.1f} MB and {added.descriptors:+} descriptors in the "
            f"second half: {'level' if is_level else 'GROWING'}"
        )
    return 0 if all_level else 1


if __name__ == "__main__":
    sys.exit(main())
