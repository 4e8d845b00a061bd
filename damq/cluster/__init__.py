"""Real daemons on this machine, for `damq run` and for tests."""
