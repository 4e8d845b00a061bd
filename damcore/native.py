"""Chooses between the modules that mypyc compiled and their source, which gives the same results.

The source runs if DAMQ_PURE_PYTHON is set, or if it was edited in a checkout since `make setup`.
"""

import os
import sys
from collections.abc import Sequence
from importlib.machinery import EXTENSION_SUFFIXES, FileFinder, ModuleSpec, SourceFileLoader
from pathlib import Path

_ROOT = Path(__file__).parents[1]
_COMPILED_FOLDERS = ("damcore", "damcore/policies", "damq/simulation")


class _SourceOnly:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: object = None
    ) -> ModuleSpec | None:
        if not (path and name.startswith(("damcore.", "damq."))):
            return None
        return FileFinder(path[0], (SourceFileLoader, [".py"])).find_spec(name)


def prefer_source_if_due() -> None:
    if os.environ.get("DAMQ_PURE_PYTHON") or _is_stale():
        sys.meta_path.insert(0, _SourceOnly())


def _is_stale() -> bool:
    if not (_ROOT / "setup.py").exists():  # an installer's file times mean nothing
        return False
    suffix = EXTENSION_SUFFIXES[0]
    for folder in _COMPILED_FOLDERS:
        for compiled in (_ROOT / folder).glob(f"*{suffix}"):
            source = compiled.with_name(compiled.name.removesuffix(suffix) + ".py")
            if source.exists() and source.stat().st_mtime > compiled.stat().st_mtime:
                return True
    return False
