"""Measured delivery ratios of radio links, out of a K7 file.

A campaign visits every link once a round, and writes a row only if a packet got through. So a
row stands for one round, and time that no row stands for is total loss.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import pairwise, product
from math import inf
from statistics import fmean, median_low
from typing import Final

from damcore.errors import InputError
from damcore.schedule import FOREVER, Schedule
from damcore.traces.cells import EXACT, NumberReader, TimeReader, identifier
from damcore.traces.table import Table, listing

K7_COLUMNS: Final = ("datetime", "src", "dst", "channel", "pdr")
_ANY: Final = ""
"""An empty src, dst or channel: the row speaks for all of them."""
_TITLE_CHANNELS: Final = re.compile(r'"channels"+\s*:\s*\[([\d\s,]*)]')
_MISSED_AFTER_ROUNDS: Final = 1.5
"""Halfway between a next row that is on time and one that skipped a round."""

_Link = tuple[str, str, str]
"""Sender, receiver and channel."""


class LinkTrace:
    """The delivery ratio of each sender, receiver and channel, over `duration_s` seconds."""

    def __init__(self, table: Table) -> None:
        self._path = table.path
        self._links = _read_links(table)
        self._senders, self._receivers, self._channels = map(set, zip(*self._links, strict=True))
        if _ANY in self._channels and (listed := _TITLE_CHANNELS.search(table.title())):
            self._channels.update(re.findall(r"\d+", listed[1]))
        self._nodes = (self._senders | self._receivers) - {_ANY}
        self._round_s, self.duration_s = _rhythm(list(self._links.values()))

    def channels(self) -> list[str]:
        """The channels that the rows name, and the JSON line's if a row speaks for all."""
        return _in_order(self._channels - {_ANY})

    def receivers(self) -> list[str]:
        """The nodes that the rows name as a receiver, or all nodes if a row speaks for all."""
        return _in_order(self._nodes if _ANY in self._receivers else self._receivers)

    def check_receiver(self, receiver: str) -> None:
        if identifier(receiver) not in self._receivers and _ANY not in self._receivers:
            present = listing(self.receivers())
            raise InputError(f"{self._path}: no receiver {receiver!r}. Choose from {present}.")

    def check_channel(self, channel: str) -> None:
        if identifier(channel) not in self._channels and _ANY not in self._channels:
            present = listing(self.channels())
            raise InputError(f"{self._path}: no channel {channel!r}. Choose from {present}.")

    def senders(self, receiver: str) -> list[str]:
        """The nodes that `receiver` ever heard."""
        receiver = self._node(receiver, self._receivers)
        heard = {
            sender
            for (sender, to, _), ratios in self._links.items()
            if to in (receiver, _ANY) and any(ratios.values())
        }
        return _in_order((self._nodes if _ANY in heard else heard) - {receiver})

    def mean_rate(self, sender: str, receiver: str, channel: str) -> float:
        """The link's delivery ratio over the whole trace, lost rounds included."""
        return _average(self._stretches(sender, receiver, channel))

    def rates(
        self, sender: str, receiver: str, channel: str, slot_ms: float, speed: float = 1.0
    ) -> Schedule:
        """The link's delivery ratio by slot, with the trace's time running `speed` times faster."""
        slot_s = slot_ms / 1000 * speed
        if not self.duration_s < slot_s * FOREVER:
            raise InputError(f"{self._path}: at speed {speed:g} the trace never ends. Raise it.")
        period = max(1, round(self.duration_s / slot_s))
        # Changes move to the nearest slot boundary; stretches that meet there are averaged.
        by_slot = defaultdict(list)
        for stretch in self._stretches(sender, receiver, channel):
            by_slot[round(stretch[0] / slot_s) + 1].append(stretch)
        starts: list[int] = []
        values: list[float] = []
        for slot, stretches in by_slot.items():
            value = _average(stretches)
            if slot <= period and values[-1:] != [value]:
                starts.append(slot)
                values.append(value)
        return Schedule(starts, values, period if len(values) > 1 else 0)

    def _stretches(
        self, sender: str, receiver: str, channel: str
    ) -> Iterator[tuple[float, float, float]]:
        """Start, end and ratio of the stretches that make up the trace, in order of time."""
        ratios = self._ratios(sender, receiver, channel)
        times_s = sorted(ratios)
        changes = [(-inf, 0.0)]
        if times_s:
            # The trace is a loop, so the last row of the lap before reaches into this one.
            rows = [(times_s[-1] - self.duration_s, ratios[times_s[-1]])]
            rows += [(time_s, ratios[time_s]) for time_s in times_s]
            next_times_s = [*times_s, times_s[0] + self.duration_s]
            for (time_s, ratio), next_s in zip(rows, next_times_s, strict=True):
                changes.append((time_s, ratio))
                if next_s - time_s > _MISSED_AFTER_ROUNDS * self._round_s:
                    changes.append((time_s + self._round_s, 0.0))
        for (start_s, ratio), (end_s, _) in pairwise([*changes, (inf, 0.0)]):
            start_s, end_s = max(start_s, 0.0), min(end_s, self.duration_s)
            if start_s < end_s:
                yield start_s, end_s, ratio

    def _ratios(self, sender: str, receiver: str, channel: str) -> dict[float, float]:
        sender, receiver = self._node(sender, self._senders), self._node(receiver, self._receivers)
        self.check_channel(channel)
        ratios: dict[float, float] = {}
        # Of two rows with the same time, the one that names more comes later and wins.
        links = product((_ANY, sender), (_ANY, receiver), (_ANY, identifier(channel)))
        for link in sorted(links, key=lambda link: -link.count(_ANY)):
            ratios |= self._links.get(link, {})
        return ratios

    def _node(self, name: str, column: set[str]) -> str:
        if identifier(name) not in self._nodes and _ANY not in column:
            present = listing(_in_order(self._nodes))
            raise InputError(f"{self._path}: no node {name!r}. Choose from {present}.")
        return identifier(name)


def _read_links(table: Table) -> dict[_Link, dict[float, float]]:
    """Each link's ratios by seconds since the earliest row."""
    times, ratios = TimeReader(table, "datetime"), NumberReader(table, "pdr")
    when, src, dst, channel, pdr = map(table.index, K7_COLUMNS)

    # Names and dates repeat from row to row, and reading them is most of the work.
    @cache
    def name(cell: str) -> str:
        table.check_printable("the name", cell)
        return identifier(cell)

    times_s = {}
    rows = defaultdict(list)
    for row in table:
        if row[when] not in times_s:
            times_s[row[when]] = times.read(row)
        ratio = float(ratios.read(row))
        if not 0 <= ratio <= 1:
            raise ratios.refuse(row[pdr], "is not between 0 and 1. Write 85% as 0.85.")
        rows[name(row[src]), name(row[dst]), name(row[channel])].append((times_s[row[when]], ratio))
    first_s = min(times_s.values())
    since_first_s = {time_s: float(EXACT.subtract(time_s, first_s)) for time_s in times_s.values()}
    links = {}
    for link, measured in rows.items():
        by_time = defaultdict(list)
        for time_s, ratio in measured:
            by_time[since_first_s[time_s]].append(ratio)
        links[link] = {time_s: fmean(repeats) for time_s, repeats in by_time.items()}
    return links


def _rhythm(links: list[dict[float, float]]) -> tuple[float, float]:
    """The seconds that a round and the whole trace last."""
    times_s = sorted({time_s for link in links for time_s in link})
    step_s = median_low(_gaps(times_s) or [1.0])
    gaps_s = [gap_s for link in links for gap_s in _gaps(sorted(link))]
    round_s = median_low(gaps_s or [times_s[-1] + step_s])
    # Long enough for every link's last round to count in full, and for the last row to fit.
    longest_s = max(max(link) - min(link) for link in links)
    return round_s, max(longest_s + round_s, times_s[-1] + step_s)


def _gaps(times_s: list[float]) -> list[float]:
    return [later - earlier for earlier, later in pairwise(times_s)]


def _average(stretches: Iterable[tuple[float, float, float]]) -> float:
    starts_s, ends_s, ratios = zip(*stretches, strict=True)
    lengths_s = [end_s - start_s for start_s, end_s in zip(starts_s, ends_s, strict=True)]
    # Rounded, so that an average of equal ratios is that ratio.
    return round(fmean(ratios, lengths_s), 12)


def _in_order(names: Iterable[str]) -> list[str]:
    """Sorted so that 9 comes before 10."""
    return sorted(names, key=lambda name: (len(name), name))
