"""Shapes a run's rows for stacked charts: a band for each leading agent, and one for the rest."""

from bisect import bisect_left
from collections import Counter
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from damq import plot_style as style
from damq.results.reader import RecordedRun

_COLOURS = (
    *(style.BLUE, style.ORANGE, style.GREEN, style.PINK),
    *(style.SKY, style.VERMILION, style.YELLOW, style.CHARCOAL),
)
_REST_COLOUR = "#b9c0ca"
_MAX_SERVERS = 16
_LEAST_SHARE = 0.01
_FEWEST_INTERVALS = 50


class Bands:
    def __init__(self, run: RecordedRun) -> None:
        self._run = run
        leaders = _leading_agents(run)
        self._band_of = {name: band for band, name in enumerate(leaders)}
        self._rest_band = len(leaders)
        self.labels, self.colours = list(leaders), list(_COLOURS[: len(leaders)])
        if others := len(run.summary.agents) - len(leaders):
            self.labels.append(f"the other {others:,}" if leaders else f"all {others:,} agents")
            self.colours.append(_REST_COLOUR if leaders else style.BLUE)
        sampled = [0, *sorted({row.slot for row in run.series})]
        self._slots_before = {slot: slot - earlier for earlier, slot in pairwise(sampled)}
        self.edges = _even_edges(sampled)
        """Interval i covers the slots after `edges[i]`, through `edges[i + 1]`."""
        self._interval_of = {slot: bisect_left(self.edges, slot) - 1 for slot in sampled[1:]}

    def band(self, agent: str) -> int:
        return self._band_of.get(agent, self._rest_band)

    def colour(self, agent: str) -> str:
        return self.colours[self.band(agent)]

    def queues(self) -> NDArray[np.float64]:
        """The mean queue, by band and interval."""
        areas = self._blank()
        for row in self._run.series:
            area = row.mean_queue * self._slots_before[row.slot]
            areas[self.band(row.agent), self._interval_of[row.slot]] += area
        return areas / np.diff(self.edges)

    def shares_by_server(self) -> dict[str, NDArray[np.float64]]:
        """For the busiest servers, the share of slots with a success, by band and interval."""
        totals = Counter(dict.fromkeys(self._run.summary.servers, 0))
        for row in self._run.successes:
            totals[row.server] += row.successes
        busiest = dict(totals.most_common(_MAX_SERVERS))
        counts = {server: self._blank() for server in totals if server in busiest}
        for slot, agent, server, successes in self._run.successes:
            if server in counts:
                counts[server][self.band(agent), self._interval_of[slot]] += successes
        return {server: count / np.diff(self.edges) for server, count in counts.items()}

    def _blank(self) -> NDArray[np.float64]:
        return np.zeros((len(self.labels), len(self.edges) - 1))


def _even_edges(sampled: list[int]) -> list[int]:
    """Merge the dense early samples, or a run would seem to calm down where its stride grows."""
    widest = max((slot - earlier for earlier, slot in pairwise(sampled)), default=1)
    width = max(1, min(widest, sampled[-1] // _FEWEST_INTERVALS))
    crossings = {slot for earlier, slot in pairwise(sampled) if slot // width > earlier // width}
    return sorted({0, *crossings, sampled[-1]})


def _leading_agents(run: RecordedRun) -> list[str]:
    """All, if the colours suffice. Otherwise those with the most arrivals, if they'd be seen."""
    agents = run.summary.agents
    if len(agents) <= len(_COLOURS):
        return [agent.name for agent in agents]
    busiest = sorted(agents, key=lambda agent: -agent.arrived)[: len(_COLOURS)]
    names = {agent.name for agent in busiest if agent.arrived >= _LEAST_SHARE * run.summary.arrived}
    return [agent.name for agent in agents if agent.name in names]
