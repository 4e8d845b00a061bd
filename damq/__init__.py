"""Many queues sharing unreliable servers, with no central scheduler.

The names in `__all__` are the whole Python API. Each is imported on first use, so that
`import damq` costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from damcore import __version__

if TYPE_CHECKING:
    from damcore.errors import DamqError, InputError, RunError
    from damcore.extensions import Delivery, SlotOutcome
    from damcore.policies.base import NO_SERVER, UNTIL_ARRIVAL, Policy, PolicyContext, Request
    from damcore.scenario.load import load_scenario
    from damcore.scenario.schema import Scenario
    from damq.client.deliveries import AsyncSubscriber, Subscriber
    from damq.client.errors import (
        NotFound,
        PayloadTooLarge,
        QueueFull,
        Refused,
        Unreachable,
        WaitTimeout,
    )
    from damq.client.jobs import AsyncClient, Client
    from damq.client.messages import Job, Receipt, Submission, Tick
    from damq.client.ticks import AsyncTickWatcher, TickWatcher
    from damq.clock_client import read_status
    from damq.cluster.aio import AsyncLocalCluster
    from damq.cluster.local import LocalCluster
    from damq.simulation.simulator import simulate
    from damq.status import AgentStatus, ServerStatus, Status
    from damq.summary import AgentSummary, Summary

_HOMES = {
    "damcore.errors": ["DamqError", "InputError", "RunError"],
    "damcore.policies.base": ["NO_SERVER", "UNTIL_ARRIVAL", "Policy", "PolicyContext", "Request"],
    "damcore.scenario.load": ["load_scenario"],
    "damcore.scenario.schema": ["Scenario"],
    "damcore.extensions": ["Delivery", "SlotOutcome"],
    "damq.client.deliveries": ["AsyncSubscriber", "Subscriber"],
    "damq.client.errors": [
        "NotFound",
        "PayloadTooLarge",
        "QueueFull",
        "Refused",
        "Unreachable",
        "WaitTimeout",
    ],
    "damq.client.jobs": ["AsyncClient", "Client"],
    "damq.client.messages": ["Job", "Receipt", "Submission", "Tick"],
    "damq.client.ticks": ["AsyncTickWatcher", "TickWatcher"],
    "damq.clock_client": ["read_status"],
    "damq.cluster.aio": ["AsyncLocalCluster"],
    "damq.cluster.local": ["LocalCluster"],
    "damq.simulation.simulator": ["simulate"],
    "damq.status": ["AgentStatus", "ServerStatus", "Status"],
    "damq.summary": ["AgentSummary", "Summary"],
}

__all__ = [
    "NO_SERVER",
    "UNTIL_ARRIVAL",
    "AgentStatus",
    "AgentSummary",
    "AsyncClient",
    "AsyncLocalCluster",
    "AsyncSubscriber",
    "AsyncTickWatcher",
    "Client",
    "DamqError",
    "Delivery",
    "InputError",
    "Job",
    "LocalCluster",
    "NotFound",
    "PayloadTooLarge",
    "Policy",
    "PolicyContext",
    "QueueFull",
    "Receipt",
    "Refused",
    "Request",
    "RunError",
    "Scenario",
    "ServerStatus",
    "SlotOutcome",
    "Status",
    "Submission",
    "Subscriber",
    "Summary",
    "Tick",
    "TickWatcher",
    "Unreachable",
    "WaitTimeout",
    "__version__",
    "load_scenario",
    "read_status",
    "simulate",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(home), name)
    raise AttributeError(f"module 'damq' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
