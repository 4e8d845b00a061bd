import json
import subprocess
import sys

import pytest


@pytest.fixture
def damq_json():
    """Run the real command with --json, and return the objects that it prints."""

    def run(*arguments, **options):
        command = [sys.executable, "-m", "damq", *map(str, arguments), "--json"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=280, **options)
        assert done.returncode == 0, done.stderr
        return [json.loads(line) for line in done.stdout.splitlines()]

    return run
