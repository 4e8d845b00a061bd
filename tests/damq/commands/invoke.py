"""Runs the `damq` command in this process, which spares each test the cost of its imports."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

from damq.cli import main

PAIR = """\
slots = 6000

[[servers]]
name = "s1"

[[servers]]
name = "s2"

[[agents]]
name = "a1"
arrival_rate = 0.7
service_rates = [0.9, 0.3]

[[agents]]
name = "a2"
arrival_rate = 0.4
service_rates = [0.3, 0.9]
"""


class Result(NamedTuple):
    code: int
    out: str
    err: str


def damq(*words):
    out, err = io.TextIOWrapper(io.BytesIO(), encoding="utf-8"), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        try:
            code = main([str(word) for word in words])
        except SystemExit as stop:
            code = stop.code
    out.seek(0)
    return Result(code, out.read(), err.getvalue())


def damq_json(*words):
    """The one object that a successful command prints."""
    result = damq(*words, "--json")
    assert result.code == 0, result.err
    return json.loads(result.out)


def refusal(*words):
    """The message of a command that must refuse its input."""
    result = damq(*words)
    assert (result.code, result.out) == (2, "")
    return result.err


def save(folder, content, name="lab.toml"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
