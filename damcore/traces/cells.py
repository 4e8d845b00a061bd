"""Exact numbers and times out of a table's cells.

A reader serves one column and remembers how it was written so far: a column that changes its
notation halfway is refused, since one of the two readings would be wrong.
"""

import re
from datetime import UTC, datetime, timedelta
from decimal import Context, Decimal
from typing import Final

from damcore.errors import InputError
from damcore.traces.table import Table, fold, quote

EXACT: Final = Context(prec=400)
"""Holds every digit of a sum or a whole quotient of the numbers that `_NUMBER` admits."""

_NUMBER: Final = re.compile(r"[+-]?(?=[.,]?\d)\d{0,40}(?:([.,])\d{0,40})?(?:[eE][+-]?\d{1,2})?")
_MAYBE_THOUSANDS: Final = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_WHOLE_FLOAT: Final = re.compile(r"(\d+)[.,]0+")
_SCIENTIFIC: Final = re.compile(r"\d(?:[.,]\d{1,40})?[eE]\+\d{1,2}")
_DATE: Final = re.compile(
    r"(\d{4})[-/](\d\d?)[-/](\d\d?)"
    r"(?:(?:T|\s+)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,40}))?)?)?"
    r"\s*(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
_EPOCH: Final = datetime(1970, 1, 1, tzinfo=UTC)


def identifier(cell: str) -> str:
    """A node or a channel as it is looked up. pandas writes 11 as 11.0 in a column with gaps."""
    whole = _WHOLE_FLOAT.fullmatch(cell)
    return whole[1] if whole else fold(without_exponent(cell))


def without_exponent(cell: str) -> str:
    """numpy writes 11 as 1.100000000000000000e+01, and R writes 100000 as 1e+05."""
    if _SCIENTIFIC.fullmatch(cell) and (number := Decimal(cell.replace(",", "."))) == int(number):
        return str(int(number))
    return cell


class _ColumnReader:
    def __init__(self, table: Table, column: str) -> None:
        self._table = table
        self._column = column
        self._index = table.index(column)
        self._notations: dict[str, tuple[str, int]] = {}

    def _number(self, cell: str) -> Decimal | None:
        match = _NUMBER.fullmatch(cell)
        if not match:
            return None
        if match[1]:
            unsettled = self._table.delimiter == "," and "mark" not in self._notations
            if unsettled and _MAYBE_THOUSANDS.fullmatch(cell):
                raise self.refuse(cell, "may hold a decimal comma or thousands. Use a point.")
            self._keep_to("mark", "a decimal point" if match[1] == "." else "a comma", cell)
        return Decimal(cell.replace(",", "."))

    def _keep_to(self, aspect: str, notation: str, cell: str) -> None:
        first, line = self._notations.setdefault(aspect, (notation, self._table.line))
        if notation != first:
            raise self.refuse(
                cell, f"has {notation}, but line {line} has {first}. Write all rows one way."
            )

    def refuse(self, cell: str, reason: str) -> InputError:
        return self._table.error(f"{self._column} {quote(cell)} {reason}")


class NumberReader(_ColumnReader):
    """Numbers with a decimal point or a decimal comma."""

    def read(self, row: list[str]) -> Decimal:
        cell = row[self._index]
        number = self._number(cell)
        if number is None:
            raise self.refuse(cell, "is not a plain number. Correct it, or remove the row.")
        return number


class TimeReader(_ColumnReader):
    """Seconds, given as such or as ISO dates."""

    def read(self, row: list[str]) -> Decimal:
        cell = row[self._index]
        if (seconds := self._number(cell)) is not None:
            self._keep_to("kind", "seconds", cell)
            return seconds
        if date := _DATE.fullmatch(cell):
            self._keep_to("kind", f"a date with {'a' if date[8] else 'no'} time zone", cell)
            try:
                return _seconds_of(date)
            except ValueError as error:
                raise self.refuse(cell, f"is not a real date ({error}). Correct it.") from None
        raise self.refuse(
            cell,
            "is not a time. Write seconds (1234.5) or an ISO date (2024-01-31 13:45:00.5), "
            "or remove the row.",
        )


def _seconds_of(date: re.Match[str]) -> Decimal:
    # datetime stops at microseconds and packet captures do not, so the fraction goes around it.
    year, month, day, hour, minute, second, fraction, zone = date.groups("0")
    offset = zone if zone[0] in "+-" else "Z"
    moment = datetime.fromisoformat(
        f"{year}-{month:0>2}-{day:0>2}T{hour:0>2}:{minute:0>2}:{second:0>2}{offset}"
    )
    return EXACT.add((moment - _EPOCH) // timedelta(seconds=1), Decimal(f"0.{fraction}"))
