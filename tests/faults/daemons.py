"""The real cores, in shells whose disks, handlers and sinks are make-believe."""

from dataclasses import dataclass, field

from agentd.core import AgentCore
from agentd.jobs import Job, JobQueue, QueueLimits
from agentd.memory import Memory
from agentd.tenant import Tenant
from coordinator_clock.core import ClockCore
from coordinator_clock.timeline import Timeline
from damcore.parts import build_agent
from damcore.policies.registry import load_policy
from serverd.core import ServerCore
from serverd.serving import Verdict
from tests.faults.world import Process

CLOCK_ADDRESS = "clock:1"
_RESERVED_BLOCK_SLOTS = 40


def build(settings, part):
    policy, servers_up = load_policy(settings.policy), [False] * settings.constants.servers
    return settings.policy, build_agent(settings, part, policy, servers_up)


class Clock(Process):
    def __init__(self, world, referee, plan, disk, is_paused=False):
        super().__init__(world, "clock")
        self._disk = disk
        run_id = disk.setdefault("run_id", self.incarnation)
        timeline = Timeline(run_id, disk.setdefault("reserved_slot", 0), reserve=self._reserve)
        timeline.on_open = lambda slot: referee.slot_opened(run_id, slot)
        if is_paused:
            timeline.pause_after = timeline.slot
        self.core = self.receiver = ClockCore(plan, plan.server_names, timeline, self)
        self.start(CLOCK_ADDRESS)

    def stop(self):
        self._disk["reserved_slot"] = self.core.timeline.opened
        self.kill()

    def _reserve(self, slot):
        if slot > self._disk["reserved_slot"]:
            self._disk["reserved_slot"] = slot + _RESERVED_BLOCK_SLOTS


class Server(Process):
    """Also its core's `Backend`: a sink, and perhaps a handler."""

    def __init__(self, world, referee, name, has_handler):
        super().__init__(world, name)
        self.has_handler = has_handler
        self.address = f"{name}:{world.random.choice([1, self.incarnation])}"
        if self.address in world.listeners and world.listeners[self.address].is_alive:
            self.address = f"{name}:{self.incarnation}"
        self.slow_until = self.failing_until = self.away_until = 0.0
        self._referee = referee
        self._is_busy = False
        self.core = ServerCore(
            name,
            lambda: self.address,
            self._tailor,
            self,
            clock_address=CLOCK_ADDRESS,
            incarnation=self.incarnation,
            dial_clock=self.dial,
            timer=self,
        )
        self.receiver = self.core.gate
        self.start(self.address)

    def stop(self):
        self.core.stop()
        self.kill()

    def has_sink(self):
        return True

    def is_ready(self):
        return not self._is_busy and self.world.now >= self.away_until

    def begin(self, delivery):
        assert not self._is_busy, "two hand-overs at once"
        world, patience = self.world, self.core.hand_over_seconds
        seconds = world.random.uniform(0, 1.3 * patience) if world.now < self.slow_until else 0.001
        verdict = Verdict.TAKEN if seconds < patience else Verdict.LOST
        if world.now < self.failing_until:
            verdict = world.random.choice(list(Verdict) if self.has_handler else [Verdict.LOST])
        is_unsure = verdict in (Verdict.LOST, Verdict.CRASHED)
        arrives = verdict is Verdict.TAKEN or (is_unsure and world.random.random() < 0.5)
        self._referee.handed_over(self.core.run_id, delivery, verdict, arrives)
        self._is_busy = True
        self.after(min(seconds, patience), self._conclude, verdict)

    def _conclude(self, verdict):
        self._is_busy = False
        self.core.conclude(verdict)

    def _tailor(self, part):
        if self.has_handler:
            part.rates.clear()
            part.service_rate = 1.0
        return part


@dataclass
class Shelf:
    """What a state directory holds of one agent."""

    attempts: dict = field(default_factory=dict)
    """Job id to attempt, oldest first."""
    completed: int = 0
    memory: Memory = field(default_factory=Memory)
    head_is_unsent: bool = False


class Agents(Process):
    """An `agentd`, and its tenants' `Journal`. A job's payload is its id."""

    def __init__(self, world, referee, host, names, disk):
        super().__init__(world, host)
        self._referee = referee
        self._shelves = {name: disk.setdefault(name, Shelf()) for name in names}
        self.core = AgentCore(
            [self._load(name) for name in names],
            lambda: "",
            build,
            clock_address=CLOCK_ADDRESS,
            incarnation=self.incarnation,
            dial_clock=self.dial,
            dial_server=self.dial,
            timer=self,
        )
        self.core.on_books = self._store_books
        self._store_books()
        self.start()

    def submit(self, name):
        tenant = self.core.tenants[name]
        job_id = self._referee.acknowledged(name)
        self._shelves[name].attempts[job_id] = 1
        tenant.jobs.restore(Job(job_id, job_id.encode()))
        self.core.notice_jobs(tenant)

    def stop(self):
        self.core.stop()
        self._store_books(is_last=True)
        self.kill()

    def resending(self, agent, job):
        self._shelves[agent].attempts[job.id] = job.attempt

    def delivered(self, agent, job, receipt):
        self._referee.completed(job.id)
        del self._shelves[agent].attempts[job.id]
        self._shelves[agent].completed += 1

    def _load(self, name):
        shelf, jobs = self._shelves[name], JobQueue(QueueLimits())
        for job_id, attempt in shelf.attempts.items():
            jobs.restore(Job(job_id, job_id.encode(), attempt))
        if jobs.accepted:
            jobs.accepted[0].may_be_delivered = not shelf.head_is_unsent
        jobs.completed = shelf.completed
        return Tenant(name, jobs, shelf.memory, self, None)

    def _store_books(self, is_last=False):
        for name, tenant in self.core.tenants.items():
            self._shelves[name].memory = tenant.remember()
            self._shelves[name].head_is_unsent = is_last and tenant.head_is_unsent
