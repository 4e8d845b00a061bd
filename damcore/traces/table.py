"""Rows and columns out of a CSV file, however a person or a spreadsheet saved it."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Final, NamedTuple

from damcore.errors import InputError
from damcore.text import read_text

MAX_BYTES: Final = 64 << 20
MAX_HEADER_LINE: Final = 100
# A lone column is read with the first of these, which leaves its decimal commas whole.
_DELIMITERS: Final = ";\t,|"
_TOTALS: Final = ("total", "totals", "grand total", "sum")
_CONTROL: Final = re.compile(r"[\x00-\x1f\x7f]")
_MAX_LISTED: Final = 64
_MAX_QUOTED: Final = 60


def fold(name: str) -> str:
    """What is left of a name without its letter case and spacing."""
    return " ".join(name.replace("_", " ").casefold().split())


def listing(names: Iterable[str]) -> str:
    """Names for a message, cut short when there are very many."""
    shown = list(islice(names, _MAX_LISTED + 1))
    return ", ".join(shown[:_MAX_LISTED] + ["…"] * (len(shown) > _MAX_LISTED))


def quote(cell: str) -> str:
    """A cell for a message, cut short when it is very long."""
    return repr(cell if len(cell) <= _MAX_QUOTED else cell[:_MAX_QUOTED] + "…")


class _Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]

    def has(self, columns: Sequence[str]) -> bool:
        return {fold(column) for column in columns} <= {fold(name) for name in self.names}

    def width(self) -> int:
        return sum(map(bool, self.names))

    def __str__(self) -> str:
        return listing(map(quote, filter(None, self.names)))


class Table:
    """A file whose header holds all the columns of one of `layouts`.

    Whatever stands above the header is a title. Iterating gives the rows below it, and keeps
    `line` at the row in hand so that `error` can name it.
    """

    def __init__(self, path: Path, *layouts: Sequence[str]) -> None:
        self.path = path
        self._text = read_text(path, MAX_BYTES)
        self._header = self._find_header(layouts)
        self.names = self._header.names
        self.delimiter = self._header.delimiter
        self.line = self._header.line

    def title(self) -> str:
        """The text above the header."""
        return "".join(islice(io.StringIO(self._text), self._header.line - 1))

    def has(self, columns: Sequence[str]) -> bool:
        return self._header.has(columns)

    def index(self, column: str) -> int:
        """Where `column` stands in a row."""
        found = [index for index, name in enumerate(self.names) if fold(name) == fold(column)]
        if not found:
            raise self.error(f"no column is named {column!r}. The header has {self._header}.")
        if len(found) > 1:
            raise self.error(f"{len(found)} columns are named {column!r}. Rename all but one.")
        return found[0]

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}: line {self.line}: {message}")

    def check_printable(self, column: str, name: str) -> None:
        """A character that can't be seen would silently make two names of one."""
        if _CONTROL.search(name):
            raise self.error(f"{column} {quote(name)} holds a control character. Remove it.")

    def __iter__(self) -> Iterator[list[str]]:
        width = len(self.names)
        labels: set[str] = set()
        total_line = 0
        empty = True
        for cells in self._records():
            # Files that were joined end to end repeat their header.
            if not any(cells) or cells == self.names or self._is_comment(cells):
                continue
            if any(cells[width:]):
                raise self.error(
                    f"{len(cells)} cells, but the header on line {self._header.line} has {width}. "
                    f"Put quotes around a cell that holds {self.delimiter!r}."
                )
            # A spreadsheet's closing sum would pass for a row. It is the first with its label.
            label = cells[0].casefold().rstrip(":")
            total_line = self.line if label in _TOTALS and label not in labels else 0
            if total_line:
                labels.add(label)
            empty = False
            yield cells + [""] * (width - len(cells))
        if total_line:
            self.line = total_line
            raise self.error("the last row looks like a total. Remove it.")
        if empty:
            self.line = self._header.line
            raise self.error("no rows follow the header. Add at least one.")

    def _records(self) -> Iterator[list[str]]:
        # Strict, or an unclosed quote would silently swallow the rest of the file.
        lines = (line.rstrip(" \n") + "\n" for line in io.StringIO(self._text))
        reader = csv.reader(
            islice(lines, self._header.line, None),
            delimiter=self.delimiter,
            skipinitialspace=True,
            strict=True,
        )
        self.line = self._header.line + 1
        try:
            for cells in reader:
                yield [cell.strip() for cell in cells]
                self.line = self._header.line + reader.line_num + 1
        except csv.Error as error:
            raise self.error(f"not valid CSV ({error}). Check the row's quotes.") from None

    def _is_comment(self, cells: list[str]) -> bool:
        # A full row may well begin with a cell such as "#1".
        return cells[0].startswith("#") and (len(cells) < len(self.names) or not any(cells[1:]))

    def _find_header(self, layouts: Sequence[Sequence[str]]) -> _Header:
        if not self._text or self._text.isspace():
            raise InputError(f"{self.path}: the file is empty. Save the trace again.")
        candidates = list(_possible_headers(self._text))
        # The widest wins, since a title may mention a column too.
        if fitting := [header for header in candidates if any(map(header.has, layouts))]:
            return max(fitting, key=_Header.width)
        wanted = " or ".join(listing(map(repr, layout)).join("()") for layout in layouts)
        message = f"{self.path}: no header with the columns {wanted} in the first "
        message += f"{MAX_HEADER_LINE} lines."
        # A K7 file's JSON line is wide, but no header.
        if plausible := [header for header in candidates if not header.names[0].startswith("{")]:
            widest = max(plausible, key=_Header.width)
            message += f" Line {widest.line} has {widest}."
        raise InputError(f"{message} Add a header, or correct the names.")


def _possible_headers(text: str) -> Iterator[_Header]:
    for number, line in enumerate(islice(io.StringIO(text), MAX_HEADER_LINE), 1):
        for delimiter in _DELIMITERS:
            try:
                # numpy writes its header as a comment.
                names = next(
                    csv.reader(
                        [line.removeprefix("# ")], delimiter=delimiter, skipinitialspace=True
                    )
                )
            except csv.Error:
                continue  # No header is this odd, and a title may hold anything.
            if names:
                yield _Header(number, delimiter, [name.strip() for name in names])
