"""ADEQUA's arithmetic: time shares for the agents, and a lottery of matchings that gives them."""

from itertools import accumulate

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment, minimize
from threadpoolctl import ThreadpoolController

from damq.simulation.adequa import Lottery

Array = NDArray[np.float64]

_NEGLIGIBLE = 1e-6
_THREADS = ThreadpoolController()


def plan_lottery(arrival: list[float], service: list[float], costs: list[list[float]]) -> Lottery:
    return split_into_matchings(time_shares(np.array(arrival), np.array(service)), np.array(costs))


def time_shares(arrival: Array, service: Array) -> Array:
    """The doubly stochastic P with the least max_i −ln(P_i·μ − λ_i) + ‖P‖²/(2K).

    It is the identity if no P leaves every agent a margin. Rows past the agents' are spare.
    """
    agents, servers = len(arrival), len(service)
    # The n busiest agents can have no more than the n best servers.
    spare = np.cumsum(np.sort(service)[::-1][:agents] - np.sort(arrival)[::-1])
    if spare.min() <= _NEGLIGIBLE:
        return np.eye(servers)

    # The dual is smooth and has 3K variables, where P has K². They are a price for each row, each
    # column and each agent's margin.
    centred = service - service.mean()
    needed = arrival - service.mean()

    def shares_at(prices: Array) -> Array:
        shares = prices[:servers, None] + prices[servers : 2 * servers]
        shares[:agents] += prices[2 * servers :, None] * centred
        return np.maximum(shares, 0.0)

    def dual(prices: Array) -> tuple[float, Array]:
        shares, margin_prices = shares_at(prices), prices[2 * servers :]
        total = margin_prices.sum()
        margins = shares[:agents] @ centred - needed
        value = np.vdot(shares, shares) / 2 - prices[: 2 * servers].sum() - margin_prices @ needed
        slopes = (shares.sum(axis=1) - 1, shares.sum(axis=0) - 1, margins - servers / total)
        return value - servers * np.log(total), np.concatenate(slopes)

    start = np.concatenate([np.full(2 * servers, 0.5 / servers), np.ones(agents)])
    bounds = [(-np.inf, np.inf)] * (2 * servers) + [(1e-12, np.inf)] * agents
    # On arrays this small BLAS threads only wait for each other, on a busy machine for long.
    with _THREADS.limit(limits=1):
        solution = minimize(
            dual,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"ftol": 0, "gtol": 1e-5},
        )
    return shares_at(solution.x)


def split_into_matchings(shares: Array, costs: Array) -> Lottery:
    """Take out the cheapest perfect matching that the shares still hold, again and again.

    The shared costs fix the order, so agents with nearly the same shares mostly draw alike.
    """
    left = shares.copy()
    weights: list[float] = []
    matchings: list[list[int]] = []
    barred = 2.0 * len(costs)  # dearer than any whole matching
    while True:
        rows, columns = linear_sum_assignment(np.where(left > _NEGLIGIBLE, costs, barred))
        weight = float(left[rows, columns].min())
        if weight <= _NEGLIGIBLE and matchings:
            return list(accumulate(weights[:-1])), matchings
        left[rows, columns] -= weight
        weights.append(weight)
        matchings.append(columns.tolist())
