"""The ticks and the roster."""
