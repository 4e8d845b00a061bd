"""A handler that writes each job to a file in the folder SPOOL_DIR."""

import asyncio
import os
from pathlib import Path
from urllib.parse import quote

import damq

SPOOL = Path(os.environ.get("SPOOL_DIR", "spool"))


async def save(delivery: damq.Delivery) -> bool:
    if not await asyncio.to_thread(SPOOL.is_dir):
        return False  # a failed service: the job stays queued, and the agent learns the rate
    if delivery.payload is not None:
        # Named by the job, so a resend only writes the same file again.
        path = SPOOL / quote(delivery.job_id, safe="")
        await asyncio.to_thread(path.write_bytes, delivery.payload)
    return True
