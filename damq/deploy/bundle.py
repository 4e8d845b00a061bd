"""Gathers what a scenario leans on: its trace files, and the user's own code."""

import ast
import os
import sys
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Final

from damcore.errors import InputError
from damcore.scenario.load import dump_scenario
from damcore.scenario.schema import Scenario
from damq.deploy.deployment import Files, slug
from damq.deploy.folder import RECORD_FILE

SCENARIO_FILE: Final = "scenario.toml"
MAX_CODE_BYTES: Final = 64 << 20
_ALWAYS_THERE: Final = sys.stdlib_module_names | {
    *("damq", "damcore", "agentd", "serverd", "coordinator_clock")
}


def scenario_files(scenario: Scenario) -> Files:
    """The scenario, and beside it a copy of each trace."""
    copies: dict[str, str] = {}

    def with_copy(member: Any, key: str) -> Any:
        if (trace := getattr(member, key)) is None:
            return member
        parts = [slug(part) for part in Path(trace.file).name.split(".") if part][-3:]
        copy = copies.setdefault(trace.file, f"traces/{len(copies) + 1}-{'.'.join(parts)}")
        return member.model_copy(update={key: trace.model_copy(update={"file": copy})})

    servers = [with_copy(server, "trace") for server in scenario.servers]
    agents = [with_copy(agent, "arrival_trace") for agent in scenario.agents]
    moved = scenario.model_copy(update={"servers": servers, "agents": agents})
    traces = {copy: _read(Path(file)) for file, copy in copies.items()}
    return {SCENARIO_FILE: dump_scenario(moved).encode(), **traces}


def code_files(references: Iterable[tuple[str, str]]) -> tuple[Files, list[str]]:
    """The local modules behind each purpose's reference, and the names that are not local.

    Imports are read and not run, as a handler may need a radio that this machine lacks.
    """
    files: Files = {}
    foreign: set[str] = set()
    pending = []
    for purpose, reference in references:
        if purpose == "policy" and ":" not in reference:
            foreign.add(f"the package that gives the policy {reference}")
        else:
            pending.append(_top_module(purpose, reference))
    seen = set(_ALWAYS_THERE)
    size = 0
    while pending:
        if (module := pending.pop()) in seen:
            continue
        seen.add(module)
        if (source := _local_source(module)) is None:
            foreign.add(module)
            continue
        for path in _files_of(source):
            if (size := size + path.stat().st_size) > MAX_CODE_BYTES:
                raise InputError(
                    f"{source}: the code to copy passes {MAX_CODE_BYTES >> 20} MiB. Move large "
                    "files out of it, or install it as a package and deploy from another folder."
                )
            content = files[path.relative_to(source.parent).as_posix()] = _read(path)
            if path.suffix == ".py":
                pending += _imports(path, content)
    return dict(sorted(files.items())), sorted(foreign)


def _top_module(purpose: str, reference: str) -> str:
    module, _, attribute = reference.partition(":")
    if not (attribute.isidentifier() and all(module.split(".")) and module.isprintable()):
        raise InputError(f"{purpose} {reference!r}: write it as module:name.")
    top = module.partition(".")[0]
    if "/" in top or not (_local_source(top) or find_spec(top)):
        raise InputError(
            f"{purpose} {reference}: there is no module {top}. "
            "Install it, or run from the folder that holds it."
        )
    return top


def _local_source(module: str) -> Path | None:
    """Its file or folder in the working directory or on PYTHONPATH."""
    for root in ["", *os.environ.get("PYTHONPATH", "").split(os.pathsep)]:
        folder, file = Path(root, module).absolute(), Path(root, f"{module}.py").absolute()
        if file.is_file() and not (folder / "__init__.py").is_file():
            return file
        if any(folder.glob("*.py")):
            return folder
    return None


def _files_of(source: Path) -> Iterator[Path]:
    if source.is_file():
        yield source
    elif source.is_dir() and not (source / RECORD_FILE).exists():  # a deployment holds keys
        for path in source.iterdir():
            is_own = not (path.is_symlink() and path.is_dir())
            if is_own and not path.name.startswith(".") and path.name != "__pycache__":
                yield from _files_of(path)


def _imports(path: Path, content: bytes) -> Iterator[str]:
    try:
        tree = ast.parse(content)
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{path}: not valid Python: {error}. Mend it.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Make it readable.") from None
