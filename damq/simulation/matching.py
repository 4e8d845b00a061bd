"""The matchings behind the baselines. They need scipy, which the compiled code stays clear of."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import linear_sum_assignment

from damcore.policies.base import NO_SERVER


def heaviest_matcher(rates: list[list[float]]) -> Callable[[list[int], list[int]], list[int]]:
    """A function that gives some agents the servers with the greatest Σ rate·backlog."""
    costs = -np.array(rates).T

    def match(agents: list[int], backlogs: list[int]) -> list[int]:
        rows, columns = linear_sum_assignment((costs.take(agents, axis=1) * backlogs).T)
        servers = [NO_SERVER] * len(agents)
        for row, server in zip(rows.tolist(), columns.tolist(), strict=True):
            if rates[agents[row]][server]:
                servers[row] = server
        return servers

    return match
