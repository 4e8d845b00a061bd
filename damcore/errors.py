"""Errors that say whose fault it is."""

from collections.abc import Iterable


class DamqError(Exception):
    """A failure with a message fit to show without a traceback."""

    exit_code = 1


class InputError(DamqError):
    """The user's file, flag or argument is wrong. The message names the cause and the mend."""

    exit_code = 2


class RunError(DamqError):
    """The input was fine, but the run failed."""


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence, with a leading space, that names the nearest known word; or nothing."""
    from difflib import get_close_matches

    nearest = get_close_matches(word.lower(), list(known), n=1, cutoff=0.5)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""
