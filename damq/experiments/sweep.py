"""Runs scenarios over many seeds, side by side, and skips the runs that are already done."""

import sys
from collections.abc import Hashable, Mapping
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import redirect_stdout
from dataclasses import dataclass
from typing import TypeVar

from damcore.errors import InputError
from damcore.scenario.plan import Plan
from damcore.scenario.schema import Scenario
from damq import terminal
from damq.experiments.sample import Sample
from damq.experiments.store import Store
from damq.experiments.trial import Result, key_of, run_trial
from damq.experiments.workers import dask_workers, local_workers
from damq.simulation.simulator import Simulator

Label = TypeVar("Label", bound=Hashable)

MAX_RUNS = 20_000
_POLL_SECONDS = 0.2


@dataclass(frozen=True)
class Sweeper:
    store: Store
    workers: int
    dask_address: str | None = None

    def sweep(
        self, title: str, scenarios: Mapping[Label, Scenario], seeds: int
    ) -> dict[Label, Sample]:
        """Run each scenario with its own seed and the next `seeds` − 1."""
        if (runs := len(scenarios) * seeds) > MAX_RUNS:
            raise InputError(f"{runs:,} runs are past the limit of {MAX_RUNS:,}. Lower --seeds.")
        trials = {label: _trials_of(scenario, seeds) for label, scenario in scenarios.items()}
        wanted = {key: trial for group in trials.values() for key, trial in group.items()}
        done = {key: result for key in wanted if (result := self.store.get(key))}
        if done:
            print(f"{title}: {len(done):,} of {len(wanted):,} runs are done", file=sys.stderr)
        if len(done) < len(wanted):
            self._finish(title, wanted, done)
        return {label: Sample([done[key] for key in group]) for label, group in trials.items()}

    def _finish(self, title: str, wanted: dict[str, Scenario], done: dict[str, Result]) -> None:
        missing = [key for key in wanted if key not in done]
        address = self.dask_address
        with (
            dask_workers(address) if address else local_workers(self.workers) as executor,
            terminal.Interrupts() as interrupts,
            terminal.Progress(title, len(wanted), "runs") as progress,
        ):
            running = {executor.submit(run_trial, wanted[key], key): key for key in missing}
            while running and not interrupts.received:
                progress.show(len(done))
                finished, _ = wait(running, _POLL_SECONDS, FIRST_COMPLETED)
                # The good ones first, so that none is lost to another's failure.
                for future in sorted(finished, key=lambda f: f.cancelled() or bool(f.exception())):
                    if interrupts.received:
                        break
                    key = running.pop(future)
                    done[key] = future.result()
                    self.store.put(key, wanted[key], done[key])
        if running:
            print(
                f"{title}: stopped with {len(done):,} of {len(wanted):,} runs kept in "
                f"{self.store.folder}. The same command goes on from there.",
                file=sys.stderr,
            )
            raise KeyboardInterrupt


def _trials_of(scenario: Scenario, seeds: int) -> dict[str, Scenario]:
    if not scenario.slots:
        raise InputError(f"{scenario.name}: the run has no end. Give it --slots.")
    with redirect_stdout(sys.stderr):
        Simulator(Plan(scenario))  # refuses bad input before any work is done
    seeded = [scenario.model_copy(update={"seed": scenario.seed + n}) for n in range(seeds)]
    return {key_of(trial): trial for trial in seeded}
