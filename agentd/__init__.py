"""One queue and its policy."""
