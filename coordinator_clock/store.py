"""The clock's state directory: the run's id, and the slot numbers that it may have used."""

import json
import os
import time
from pathlib import Path
from typing import Final

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from damcore.errors import InputError, RunError
from damcore.state_dir import claim_state_dir, refuse_newer_format

FORMAT_VERSION: Final = 1
_FILE: Final = "clock.json"
_SMALLEST_BLOCK_SLOTS: Final = 64
_BLOCK_SECONDS: Final = 2.0


class StoredRun(BaseModel):
    model_config = ConfigDict(strict=True)

    format: int = FORMAT_VERSION
    run_id: int = Field(gt=0, lt=1 << 64)
    fingerprint: str
    """Of the scenario. A clock that is given another begins a new run."""
    servers: list[str] = []
    reserved_slot: int = Field(default=0, ge=0, lt=1 << 60)
    is_finished: bool = False


class ClockStore:
    def __init__(self, folder: Path) -> None:
        self._folder_descriptor = claim_state_dir(folder, "clock.lock")
        self._path = folder / _FILE
        self._block_slots = _SMALLEST_BLOCK_SLOTS
        self._reserved_at = 0.0

    def read(self) -> StoredRun | None:
        try:
            stored = json.loads(self._path.read_bytes())
            refuse_newer_format(self._path, stored["format"], FORMAT_VERSION)
            return StoredRun.model_validate(stored)
        except FileNotFoundError:
            return None
        except (OSError, ValueError, TypeError, KeyError, ValidationError) as error:
            raise InputError(
                f"{self._path} is damaged ({type(error).__name__}), and was left as it is. "
                "Restore it, or move it away to begin a new run."
            ) from None

    def reserve(self, run: StoredRun, slot: int, last_slot: int) -> None:
        """Reserve a block from `slot` on. Blocks are sized to last a few seconds."""
        now = time.monotonic()
        if now - self._reserved_at < _BLOCK_SECONDS:
            self._block_slots *= 2
        elif now - self._reserved_at > 4 * _BLOCK_SECONDS:
            self._block_slots = max(self._block_slots // 2, _SMALLEST_BLOCK_SLOTS)
        self._reserved_at = now
        run.reserved_slot = min(slot + self._block_slots, last_slot)
        self.write(run)

    def write(self, run: StoredRun) -> None:
        draft = self._path.with_suffix(".new")
        try:
            with draft.open("w") as file:
                file.write(run.model_dump_json(indent=2))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
            os.fsync(self._folder_descriptor)
        except OSError as error:
            raise RunError(f"can't write {self._path}: {error.strerror}. Make room.") from None
