"""Reads a run folder back, and says what is wrong with one that it can't."""

import csv
import io
import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from pydantic import ConfigDict, TypeAdapter, ValidationError

from damcore.errors import InputError
from damcore.scenario.schema import Scenario
from damcore.text import read_text
from damq.results import layout
from damq.results.layout import RateRow, SeriesRow, SuccessRow, WaitRow
from damq.summary import Summary

_MAX_FILE_BYTES = 1 << 30
_MEND = "Restore the file, or record the run again."

T = TypeVar("T")
R = TypeVar("R", SeriesRow, SuccessRow, RateRow, WaitRow)


@dataclass(frozen=True)
class _Version:
    format: int


@dataclass(frozen=True)
class Manifest:
    damq: str
    command: str


@dataclass(frozen=True)
class RecordedRun:
    manifest: Manifest
    scenario: Scenario
    summary: Summary
    series: list[SeriesRow]
    successes: list[SuccessRow]
    rates: list[RateRow]
    waits: list[WaitRow]


def find_runs(folder: Path) -> list[Path]:
    """The folder itself or, after `--seeds`, the folder of each seed in order."""
    try:
        names = [path.name for path in folder.iterdir()]
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Name a folder that --out wrote.") from None
    if layout.MANIFEST in names:
        return [folder]
    seeds = [
        int(match[1])
        for name in names
        if (match := re.fullmatch(layout.SEED_PREFIX + r"(-?\d+)", name))
    ]
    if not seeds:
        raise InputError(
            f"{folder}: not a run folder, as it has no {layout.MANIFEST}. "
            "Make one with `damq run` or `damq simulate` and --out."
        )
    return [layout.seed_folder(folder, seed) for seed in sorted(seeds)]


def read_summary(folder: Path) -> Summary:
    version = _read_json(folder / layout.MANIFEST, _Version).format
    if version > layout.FORMAT:
        raise InputError(
            f"{folder}: its format is {version}, and this damq reads up to {layout.FORMAT}. "
            "Upgrade damq."
        )
    if not (folder / layout.SUMMARY).exists():
        raise InputError(
            f"{folder}: it has no {layout.SUMMARY}, so its run is still going or was killed. "
            f"Wait for its end, or read the samples so far in {layout.TABLES[SeriesRow]}."
        )
    return _read_json(folder / layout.SUMMARY, Summary)


def read_run(folder: Path) -> RecordedRun:
    summary = read_summary(folder)
    run = RecordedRun(
        _read_json(folder / layout.MANIFEST, Manifest),
        _read_scenario(folder / layout.SCENARIO),
        summary,
        list(_read_table(folder, SeriesRow)),
        list(_read_table(folder, SuccessRow)),
        list(_read_table(folder, RateRow)),
        list(_read_table(folder, WaitRow)),
    )
    _check_files_agree(folder, run)
    return run


def _check_files_agree(folder: Path, run: RecordedRun) -> None:
    agents = {agent.name for agent in run.summary.agents}
    servers, slots = set(run.summary.servers), {row.slot for row in run.series}
    last_slot = max(slots, default=0)
    last = [row for row in run.series if row.slot == last_slot]
    links = {(row.agent, row.server) for row in run.rates}
    agreements = {
        SeriesRow: all(row.agent in agents and row.slot > 0 for row in run.series)
        and sum(row.arrived for row in last) == run.summary.arrived,
        SuccessRow: all(
            row.agent in agents and row.server in servers and row.slot in slots
            for row in run.successes
        ),
        RateRow: links == {(agent, server) for agent in agents for server in servers},
        WaitRow: all(r.agent in agents and r.wait_slots >= 0 and r.jobs > 0 for r in run.waits),
    }
    for kind, agrees in agreements.items():
        if not agrees:
            raise _damaged(
                folder / layout.TABLES[kind], f"it is cut short, or does not match {layout.SUMMARY}"
            )


def _read_scenario(path: Path) -> Scenario:
    """Unlike `load_scenario`, this needs neither the run's policy nor its traces to be here."""
    try:
        return Scenario.model_validate(tomllib.loads(_read(path)))
    except ValidationError as error:
        raise _damaged(path, _first_fault(error)) from None
    except tomllib.TOMLDecodeError as error:
        raise _damaged(path, str(error)) from None


def _read_json(path: Path, kind: type[T]) -> T:
    try:
        return TypeAdapter(kind).validate_json(_read(path))
    except ValidationError as error:
        raise _damaged(path, _first_fault(error)) from None


def _read_table(folder: Path, kind: type[R]) -> Iterator[R]:
    path = folder / layout.TABLES[kind]
    lines = csv.reader(io.StringIO(_read(path)))
    adapter = TypeAdapter(kind, config=ConfigDict(allow_inf_nan=False))
    try:
        header = next(lines, [])
        if missing := [column for column in kind._fields if column not in header]:
            raise _damaged(path, f"line 1 has no column {missing[0]!r} between commas")
        places = [header.index(column) for column in kind._fields]
        for cells in filter(any, lines):
            if len(cells) != len(header):
                raise csv.Error(f"{len(cells)} cells for {len(header)} columns")
            yield adapter.validate_python([layout.name_from_cell(cells[i]) or None for i in places])
    except csv.Error as error:
        raise _damaged(path, f"line {lines.line_num}: {error}") from None
    except ValidationError as error:
        fault = error.errors()[0]
        column = kind._fields[int(fault["loc"][0])]
        raise _damaged(path, f"line {lines.line_num}: {column}: {fault['msg']}") from None


def _read(path: Path) -> str:
    if not path.exists():
        raise InputError(f"{path}: the file is missing. {_MEND}")
    return read_text(path, _MAX_FILE_BYTES)


def _first_fault(error: ValidationError) -> str:
    fault = error.errors()[0]
    return ": ".join(filter(None, [".".join(map(str, fault["loc"])), fault["msg"]]))


def _damaged(path: Path, reason: str) -> InputError:
    return InputError(f"{path}: damaged: {reason}. {_MEND}")
