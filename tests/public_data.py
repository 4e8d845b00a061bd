"""The public traces of docs/traces.md, in the folder that TRACE_DATA names."""

import os
from pathlib import Path

import pytest

_FOLDER = Path(os.environ.get("TRACE_DATA", "data")).absolute()
PHONE = _FOLDER / "phone_video.csv"
GRENOBLE = _FOLDER / "grenoble.k7.gz"


def needs(trace):
    return pytest.mark.skipif(not trace.exists(), reason=f"needs {trace.name} in $TRACE_DATA")
