"""The clock's process: its plan, its state directory and its listener around the core."""

import json
import secrets
from functools import partial
from hashlib import sha256
from pathlib import Path

from coordinator_clock.core import ClockCore
from coordinator_clock.metrics import read_metrics
from coordinator_clock.planning import plan_from
from coordinator_clock.service import ClockService
from coordinator_clock.store import ClockStore, StoredRun
from coordinator_clock.timeline import Timeline
from damcore.logs import log
from damcore.net import options
from damcore.net.daemon import Daemon
from damcore.scenario.plan import Plan
from damcore.schedule import FOREVER
from damcore.v1.clock_pb2_grpc import add_ClockServiceServicer_to_server
from damcore.v1.run_pb2 import MODE_PACED


async def serve(daemon: Daemon) -> None:
    arguments = daemon.arguments
    plan, server_names = plan_from(arguments)
    settings = plan.settings
    store = ClockStore(Path(arguments.state_dir)) if arguments.state_dir else None
    run = _choose_run(plan, server_names, store.read() if store else None)
    timeline = Timeline(run.run_id, run.reserved_slot)
    if arguments.paused:
        timeline.pause_after = timeline.slot
    core = ClockCore(plan, server_names or run.servers, timeline, daemon.alarm)

    def reserve(slot: int) -> None:
        if store and slot > run.reserved_slot:
            run.servers = list(core.roster.servers)
            store.reserve(run, slot, settings.slots or FOREVER)

    def end_with_the_run() -> None:
        if core.is_finished and not arguments.linger:
            daemon.end()

    timeline.reserve = reserve
    daemon.after_event = end_with_the_run
    daemon.read_metrics = partial(read_metrics, core)
    service = ClockService(core, daemon, settings.slot_ms if settings.mode == MODE_PACED else 0)
    most_agents = settings.constants.max_agents + len(plan.agents)
    await daemon.listen(
        {"damcore.v1.ClockService": partial(add_ClockServiceServicer_to_server, service)},
        options.clock_inbox_bytes(most_agents, settings.constants.servers),
        options.SERVER_PING_TIMEOUT_MS + settings.timeout_ms,
    )
    daemon.set_ready(True)
    log.info(
        "taking up the run" if timeline.slot else "a new run",
        run=f"{run.run_id:016x}",
        scenario=settings.scenario,
        policy=settings.policy,
    )
    await daemon.run(core.poll)
    if store:
        run.reserved_slot, run.is_finished = timeline.opened, core.is_finished
        store.write(run)


def _choose_run(plan: Plan, server_names: list[str], stored: StoredRun | None) -> StoredRun:
    """The stored run if it is unfinished and the same, and otherwise a new one."""
    # The pace, the length and the timeout may change within a run; what agents count on may not.
    settings, constants = plan.settings, plan.settings.constants
    lengths = [constants.check_slots, constants.converge_slots, constants.epoch_slots]
    members = [constants.servers, server_names, sorted(plan.agents)]
    facts = [settings.policy, plan.scenario.seed, lengths, members]
    fingerprint = sha256(json.dumps(facts).encode()).hexdigest()
    if stored and stored.fingerprint == fingerprint and not stored.is_finished:
        return stored
    return StoredRun(run_id=secrets.randbits(63) + 1, fingerprint=fingerprint)
