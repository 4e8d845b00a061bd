"""Loads the user's own code, named as `module:attribute`."""

import importlib
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from damcore.errors import InputError


def load_object(reference: str, purpose: str) -> object:
    """Import from the installed packages, or else from the working directory."""
    module_name, _, attribute = reference.partition(":")
    if not module_name or not attribute:
        raise InputError(f"{purpose} {reference!r}: write it as module:name.")
    if "/" in module_name or module_name.endswith(".py"):
        raise InputError(
            f"{purpose} {reference}: that is a file. Run from its folder, and name the module: "
            f"{Path(module_name).stem}:{attribute}."
        )
    if (working_directory := str(Path.cwd())) not in sys.path:
        sys.path.append(working_directory)
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise InputError(
            f"{purpose} {reference}: importing {module_name} failed with "
            f"{type(error).__name__}: {error}. Install it, or run from the folder that holds it."
        ) from error
    if not hasattr(module, attribute):
        raise InputError(f"{purpose} {reference}: {module_name} has no {attribute!r}. Check it.")
    return getattr(module, attribute)


def check_takes_one_argument(function: Callable[..., object], label: str, kind: str) -> None:
    """Found at a call, the fault would be logged as a bare TypeError in every slot."""
    try:
        with suppress(ValueError):  # a built-in may have no signature
            inspect.signature(function, follow_wrapped=False).bind(None)
    except TypeError:
        raise InputError(f"{label} must take one argument, a {kind}. Define it so.") from None
