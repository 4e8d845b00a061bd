"""What a user's handler, hook or subscriber is given."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Delivery:
    """The request that a server picked in one slot."""

    server: str
    agent: str
    slot: int
    job_id: str | None = None
    """The same in every attempt. None if the request carries no payload: the agent's queue is
    empty, its oldest job is synthetic, or the payload came late."""
    attempt: int = 0
    """1, plus the earlier tries that may have been delivered."""
    payload: bytes | None = None


@dataclass(frozen=True)
class SlotOutcome:
    """How one slot's request fared, as its agent learns it."""

    agent: str
    server: str
    slot: int
    served: bool | None
    """None if a transport fault hid the outcome."""
    job_id: str | None = None
    """The job whose payload went with the request."""


Handler = Callable[[Delivery], Awaitable[bool | None]]
"""Stands behind a server. Returning False, or raising, fails the request."""

Hook = Callable[[SlotOutcome], bool | None]
"""Watches an agent. Returning False turns a success into a failure."""
