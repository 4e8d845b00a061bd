"""The processes of a local cluster: their flags, their folder, and finding one by name."""

import itertools
import resource
import shutil
import tempfile
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from damcore.errors import InputError, did_you_mean
from damcore.policies.registry import BUILT_IN
from damcore.scenario.load import dump_scenario
from damcore.scenario.plan import Plan
from damq.cluster.process import DaemonProcess

CLOCK = "clock"
MAX_PROCESSES = 400
_ROLES = {"coordinator_clock": CLOCK, "serverd": "server", "agentd": "agent"}
_STOP_SECONDS = 5.0


class Fleet:
    def __init__(
        self,
        plan: Plan,
        agents_per_process: int,
        flags: Mapping[str, Sequence[str]],
        durable: bool,
        show_warnings: bool,
    ) -> None:
        names = list(plan.agents)
        packs = [
            names[i : i + agents_per_process] for i in range(0, len(names), agents_per_process)
        ]
        _check_size(plan, len(packs) + len(plan.server_names))
        self.processes: list[DaemonProcess] = []
        self.folder = Path(tempfile.mkdtemp(prefix="damq-"))
        self._policy = plan.settings.policy
        self._durable = durable
        self._show_warnings = show_warnings
        self._serial_numbers = itertools.count()

        self.scenario_path = self.folder / "scenario.toml"
        self.scenario_path.write_text(dump_scenario(plan.resolved()), encoding="utf-8")
        clock_flags = [f"--scenario={self.scenario_path}", "--paused", "--linger", "--no-advice"]
        self.clock = self._add("coordinator_clock", [], clock_flags)
        for table in plan.scenario.servers:
            for name in table.names():
                self._add("serverd", [name], [f"--handler={table.handler}"] * bool(table.handler))
        for pack in packs:
            self.add_agents(pack, [])
        try:
            for member, extra in flags.items():
                for process in self._matching(member):
                    process.flags += extra
        except InputError:
            self.close()
            raise

    def add_agents(self, names: list[str], flags: Iterable[str]) -> DaemonProcess:
        own_policy = [] if self._policy in BUILT_IN else [f"--policy={self._policy}"]
        return self._add("agentd", names, [*own_policy, *flags])

    def find(self, member: str) -> DaemonProcess:
        found = self._matching(member)
        if len(found) > 1:
            raise InputError(f"{member!r} is ambiguous. Write agent:NAME or server:NAME.")
        return found[0]

    def running(self) -> list[DaemonProcess]:
        return [p for p in self.processes if p.is_wanted and p.exit_code is None]

    def raise_any_complaint(self) -> None:
        """A daemon that gave up has a reason worth raising, once. One that was killed has none."""
        for process in self.processes:
            if process.is_wanted and (process.exit_code or 0) > 0:
                process.is_wanted = False
                raise process.failure()

    def close(self) -> None:
        """Stop the members before the clock, so that none of them logs its loss."""
        for group in (self.processes[1:], self.processes[:1]):
            for process in group:
                process.ask_to_stop()
            deadline = time.monotonic() + _STOP_SECONDS
            for process in group:
                process.reap(max(0.0, deadline - time.monotonic()))
                process.release()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _add(self, module: str, names: list[str], flags: list[str]) -> DaemonProcess:
        stem = self.folder / f"{next(self._serial_numbers)}-{module}"
        common = [f"--clock={self.clock.address}"] if names else []
        if self._durable and module != "serverd":
            common.append(f"--state-dir={stem}")
        if self._show_warnings:
            common.append("--log-level=warning")
        log_path = None if self._show_warnings else stem.with_suffix(".log")
        self.processes.append(DaemonProcess(module, names, [*common, *flags], log_path))
        return self.processes[-1]

    def _matching(self, member: str) -> list[DaemonProcess]:
        """By NAME, `clock`, `agent:NAME` or `server:NAME`; NAME may be `*`."""
        known: dict[str, list[DaemonProcess]] = {CLOCK: [self.clock], "agent:*": [], "server:*": []}
        for process in self.processes:
            role = _ROLES[process.module]
            for name in {*process.names, "*"} if process.names else ():
                known.setdefault(f"{role}:{name}", []).append(process)
        plain: dict[str, list[DaemonProcess]] = {}
        for process in self.processes:
            for name in process.names:
                plain.setdefault(name, []).append(process)
        known = plain | known  # a member may be named `clock`, or `server:*`
        if member not in known:
            raise InputError(f"the cluster has no member {member!r}.{did_you_mean(member, known)}")
        return known[member]


def _check_size(plan: Plan, processes: int) -> None:
    if processes > MAX_PROCESSES:
        raise InputError(
            f"{plan.scenario.origin}: this would start {processes:,} processes, past the limit of "
            f"{MAX_PROCESSES}. Raise --agents-per-process, or use `damq simulate`."
        )
    # Two descriptors for each child, and a socket for each peer in the children, which inherit it.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 3 * processes + 256
    if 0 <= soft < wanted:
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard)
        )
