"""Make one self-contained HTML page from a folder that `run` or `simulate` wrote with --out."""

import argparse
from pathlib import Path

from damcore.errors import InputError
from damq.results.reader import find_runs, read_run, read_summary

_HEAD_BYTES = 1024


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run folder")
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="the page to write (default: DIR/report.html)"
    )


def run(arguments: argparse.Namespace) -> None:
    folders = find_runs(arguments.folder)
    recorded = read_run(folders[0])
    seeds = [recorded.summary, *map(read_summary, folders[1:])]

    from damq.report import page  # slow, so not before the input is checked

    path: Path = arguments.out or arguments.folder / "report.html"
    try:
        if _holds_something_else(path, page.MARK):
            raise InputError(
                f"{path}: that file is not a damq report, so it stays as it is. "
                "Move it, or name another with --out."
            )
        path.write_text(page.render(recorded, seeds), encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"can't write {path}: {error.strerror}. Mend that, or name another file with --out."
        ) from None
    print(path)


def _holds_something_else(path: Path, mark: str) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    return bool(head) and mark.encode() not in head
