"""Scenario files: `schema` says what they hold, `load` reads one, and `plan` makes it a run."""
