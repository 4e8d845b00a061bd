"""One run of a sweep: what it yields, and the key that tells it from every other."""

import json
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from hashlib import sha256
from pathlib import Path

import damcore
from damcore.errors import RunError
from damcore.policies.registry import BUILT_IN, SIMULATOR_ONLY, load_policy
from damcore.scenario.plan import Plan
from damcore.scenario.schema import Scenario
from damq import simulation
from damq.simulation.simulator import Simulator
from damq.summary import summarize

FORMAT = 1
CHECKPOINTS = 200

# Compiled code holds the interpreter's lock, so a worker can be stopped only between steps.
_AGENT_SLOTS_PER_STEP = 500_000


@dataclass(frozen=True)
class Result:
    seed: int
    mean_queue: float
    mean_queue_second_half: float
    arrived: int
    served: int
    abandoned: int
    digest: str
    checkpoint_slots: list[int]
    """Evenly spread, and ending with the run's last slot."""
    queue_areas: list[int]
    """ΣQ_i(t), summed through each checkpoint."""


def key_of(scenario: Scenario) -> str:
    """A hash of all that a result depends on: scenario, traces, policy code and damq's own."""
    traces = [server.trace for server in scenario.servers]
    arrivals = [agent.arrival_trace for agent in scenario.agents]
    facts = [
        FORMAT,
        damcore.__version__,
        _simulator_hash(),
        _policy_hash(scenario.policy.name),
        _hash_files(Path(trace.file) for trace in traces + arrivals if trace),
        scenario.model_dump(),
    ]
    return sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:32]


def run_trial(scenario: Scenario, key: str) -> Result:
    """Run it in a worker, which must see the same code and traces as whoever made `key`."""
    simulator = Simulator(Plan(scenario))
    if key_of(scenario) != key:
        raise RunError(
            f"{scenario.name}: a worker's damq, policy code or traces differ from this command's. "
            "Give the workers the same versions, restart them, and edit nothing during a sweep."
        )
    slots = sorted({-(-scenario.slots * n // CHECKPOINTS) for n in range(1, CHECKPOINTS + 1)})
    step = max(1, _AGENT_SLOTS_PER_STEP // (len(simulator.agents) + 1))
    areas = []
    for checkpoint in slots:
        while simulator.slot < checkpoint:
            simulator.advance(min(step, checkpoint - simulator.slot))
        areas.append(sum(agent.queue.area for agent in simulator.agents.values()))
    summary = summarize(simulator.status())
    assert summary.mean_queue_second_half is not None
    return Result(
        summary.seed,
        summary.mean_queue,
        summary.mean_queue_second_half,
        summary.arrived,
        summary.served,
        summary.abandoned,
        summary.digest,
        slots,
        areas,
    )


@cache
def _simulator_hash() -> str:
    """The version alone would miss an edit in a checkout."""
    folders = [*damcore.__path__, *simulation.__path__]
    return _hash_files([Path(__file__), *_sources_under(folders)])


@cache
def _policy_hash(name: str) -> str:
    """Covers the policy's whole package or, for a lone module, every module beside it."""
    if name in BUILT_IN or name in SIMULATOR_ONLY:
        return ""
    policy = load_policy(name)
    top = sys.modules[policy.__module__.partition(".")[0]]
    if hasattr(top, "__path__"):
        files = _sources_under(top.__path__)
    else:
        module = Path(str(top.__file__))
        files = [module, *sorted(module.parent.glob("*.py"))]
    return f"{policy.__module__}:{policy.__qualname__}:{_hash_files(files)}"


def _sources_under(folders: Iterable[str]) -> list[Path]:
    return [file for folder in folders for file in sorted(Path(folder).rglob("*.py"))]


def _hash_files(files: Iterable[Path]) -> str:
    # An editor's lock file is a link to nowhere.
    hashes = [sha256(file.read_bytes()).digest() for file in dict.fromkeys(files) if file.is_file()]
    return sha256(b"".join(hashes)).hexdigest()
