"""Arrivals out of a CSV with one timestamp for each job."""

from collections import Counter
from decimal import Decimal, localcontext
from pathlib import Path

from damcore.errors import InputError
from damcore.schedule import FOREVER
from damcore.traces.cells import EXACT, TimeReader
from damcore.traces.table import Table


def read_arrivals(path: Path, time_column: str, slot_ms: float) -> dict[int, int]:
    """The jobs of each slot that has any, in rising order. The earliest row opens slot 1."""
    table = Table(path, [time_column])
    times_s = list(map(TimeReader(table, time_column).read, table))
    first_s = min(times_s)
    # In binary floating point 0.06 / 0.02 falls short of 3, and the job would come a slot early.
    with localcontext(EXACT):
        slot_s = Decimal(str(slot_ms)) / 1000
        if max(times_s) - first_s >= slot_s * (FOREVER - 1):
            raise InputError(
                f"{path}: {time_column} spans more slots of {slot_ms:g} ms than a run can have. "
                "Check that it is in seconds."
            )
        jobs = Counter(int((time_s - first_s) // slot_s) + 1 for time_s in times_s)
    return dict(sorted(jobs.items()))
