import json
from base64 import b64encode

import pytest

from tests.cluster.jobs.rig import SECRET, chatty_cluster


@pytest.fixture
def start():
    """Starts clusters. Afterwards no daemon may have failed, or logged a payload."""
    clusters = []

    def start(tables, flags=None, **options):
        clusters.append(chatty_cluster(tables, flags, **options).start())
        return clusters[-1]

    yield start
    failures = [failure for cluster in clusters for failure in cluster.failures()]
    for cluster in clusters:
        cluster.stop()
    logs = "\n".join(log for cluster in clusters for log in cluster.logs().values())
    print(logs)  # shown if the test failed
    assert not failures
    for trace in (SECRET.decode(), SECRET.hex(), b64encode(SECRET[:9]).decode(), "Traceback"):
        assert trace not in logs


@pytest.fixture
def calls(tmp_path, monkeypatch):
    """Reads what the handlers and hooks in `plugins` were called with."""
    path = tmp_path / "calls.jsonl"
    path.touch()
    monkeypatch.setenv("CALLS_FILE", str(path))

    def read(kind):
        entries = map(json.loads, path.read_text().split("\n")[:-1])
        return [entry for entry in entries if entry["kind"] == kind]

    return read
