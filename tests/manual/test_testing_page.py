"""The pytest plugin, used from another project as the manual shows."""

import subprocess
import sys

import psutil

FAILING = """
def test_that_fails(damq_cluster):
    cluster = damq_cluster(SCENARIO)
    open("pids", "w").write(" ".join(str(cluster.pid(m)) for m in ("clock", "radio", "sensor")))
    assert cluster.advance(3).slot == 4
"""
PYTEST = [sys.executable, "-m", "pytest", "--disable-plugin-autoload", "-p", "damq.pytest_plugin"]


def run(command, folder):
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=240)


def test_parallel_tests_pass_and_a_failed_one_shows_the_logs(code_blocks, tmp_path):
    (tmp_path / "test_mine.py").write_text(code_blocks("docs/testing.md", "python")[0] + FAILING)
    output = run([*PYTEST, "-p", "xdist", "-n", "2"], tmp_path).stdout
    assert "1 failed, 1 passed" in output
    assert "damq log: agentd sensor" in output and '"event": "joined"' in output
    assert not any(psutil.pid_exists(int(pid)) for pid in (tmp_path / "pids").read_text().split())


def test_the_plugin_loads_nothing_until_it_is_used(tmp_path):
    (tmp_path / "test_other.py").write_text(
        "import sys\n"
        "def test_other():\n"
        "    assert 'damq.pytest_plugin' in sys.modules\n"
        "    assert not {'grpc', 'pydantic', 'numpy', 'google.protobuf'} & set(sys.modules)\n"
    )
    assert "1 passed" in run(PYTEST, tmp_path).stdout


def test_the_asyncio_example(code_blocks, tmp_path):
    done = run([sys.executable, "-c", code_blocks("docs/testing.md", "python")[1]], tmp_path)
    assert int(done.stdout) > 30, done.stderr
