"""Errors that say whose fault it is."""


class DamqError(Exception):
    """A failure with a message fit to show without a traceback."""

    exit_code = 1


class InputError(DamqError):
    """The user's file, flag or argument is wrong. The message names the cause and the mend."""

    exit_code = 2


class RunError(DamqError):
    """The input was fine, but the run failed."""
