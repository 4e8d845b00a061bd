"""What happened between two reports of one agent."""

from damcore.v1.status_pb2 import AgentReport


def mean_queue_since(now: AgentReport, before: AgentReport) -> float:
    slots = now.ledger.slot - before.ledger.slot
    if slots <= 0:
        return float(now.ledger.queued)
    return (now.ledger.queue_area - before.ledger.queue_area) / slots


def successes_since(now: AgentReport, before: AgentReport) -> list[int]:
    """By server. A restarted agent counts from 0 again."""
    gains = [new - old for new, old in zip(now.successes, before.successes, strict=False)]
    return gains if gains and min(gains) >= 0 else list(now.successes)
