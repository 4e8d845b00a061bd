"""Loads the user's own code, named as `module:attribute`."""

import importlib
import sys
from pathlib import Path

from damcore.errors import InputError


def load_object(reference: str, purpose: str) -> object:
    """Import from the installed packages, or else from the working directory."""
    module_name, _, attribute = reference.partition(":")
    if not module_name or not attribute:
        raise InputError(f"{purpose} {reference!r}: write it as module:name.")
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
