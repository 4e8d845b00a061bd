"""What an editable install hides: a file that the wheel leaves out."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from zipfile import ZipFile

ROOT = Path(__file__).parents[2]
PACKAGES = ["damcore", "agentd", "serverd", "coordinator_clock", "damq"]


def test_the_wheel_holds_every_file_of_the_packages(tmp_path):
    built = shutil.ignore_patterns("__pycache__", "*.so")
    for package in PACKAGES:
        shutil.copytree(ROOT / package, tmp_path / package, ignore=built)
    files = {str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*") if path.is_file()}
    for name in ["pyproject.toml", "setup.py", "README.md"]:
        shutil.copy(ROOT / name, tmp_path)
    command = [sys.executable, "-m", "build", "--no-isolation", "--skip-dependency-check"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"DAMQ_PURE_PYTHON": "1"}, check=True)
    (wheel,) = (tmp_path / "dist").glob("*.whl")
    with ZipFile(wheel) as archive:
        assert files - set(archive.namelist()) == set()
