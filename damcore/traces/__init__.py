"""Recorded arrivals and channels, read from files and cut into slots."""

from pathlib import Path

from damcore.traces.arrivals import read_arrivals
from damcore.traces.links import K7_COLUMNS, LinkTrace
from damcore.traces.slots import SLOT_COLUMNS, SlotTrace
from damcore.traces.table import Table

__all__ = ["LinkTrace", "SlotTrace", "read_arrivals", "read_channel_trace", "read_link_trace"]


def read_link_trace(path: Path) -> LinkTrace:
    return LinkTrace(Table(path, K7_COLUMNS))


def read_channel_trace(path: Path) -> LinkTrace | SlotTrace:
    """Read a K7 file or a CSV of 0/1 by slot and channel; the header tells which it is."""
    table = Table(path, K7_COLUMNS, SLOT_COLUMNS)
    return LinkTrace(table) if table.has(K7_COLUMNS) else SlotTrace(table)
