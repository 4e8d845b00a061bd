"""The lengths of DAM's phases, and its price step, from the paper's formulas."""

from math import ceil, log


def check_slots(servers: int, max_agents: int, slackness: float, min_rate: float) -> int:
    """How many failures in a row an agent takes as proof that it is outbid."""
    if min_rate == 1:
        return 3
    xi = slackness**2 / (3200 * servers**2 * (log(max_agents) + servers))
    log_failure = log(1 - min_rate)
    return ceil(max(3, (2 / log_failure) ** 2, 2 * log(xi) / log_failure))


def converge_slots(servers: int, max_agents: int, slackness: float, check: int, tuned: bool) -> int:
    rounds = servers * check * (log(max_agents) + servers)
    return ceil(rounds / (4 * slackness) if tuned else 99 * rounds / slackness)


def epoch_slots(slackness: float, converge: int, tuned: bool) -> int:
    slots = 2 * converge / slackness if tuned else (32 / slackness + 1) * converge
    # The quotient can be a whole number, which float noise must not push up by one.
    return ceil(round(slots, 6))


def price_step(slackness: float, tuned: bool) -> float:
    return slackness / (2 if tuned else 16)
