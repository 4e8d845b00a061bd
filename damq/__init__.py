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
    from damq.clock_client import read_status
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
    "damq.clock_client": ["read_status"],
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
    "DamqError",
    "Delivery",
    "InputError",
    "LocalCluster",
    "Policy",
    "PolicyContext",
    "Request",
    "RunError",
    "Scenario",
    "ServerStatus",
    "SlotOutcome",
    "Status",
    "Summary",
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
