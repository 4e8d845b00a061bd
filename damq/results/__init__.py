"""Run folders: what `--out` writes, and how it is read back."""
