"""The age of an agent's oldest job, worked out from queue lengths and arrivals alone."""

from collections import deque
from typing import Final

_EXACT_SLOTS: Final = 1024


class JobAges:
    """Exact while no job has waited 1,024 slots.

    Past that, jobs that arrive close together (within 1/1024 of the oldest's age) share the first
    one's slot. So even the longest run keeps under 30,000 marks.
    """

    def __init__(self) -> None:
        self._arrived = 0
        self._backlog = 0
        self._seen_slot = 0
        self._oldest_slot = 0
        self._marked_slot = 0
        self._marks: deque[tuple[int, int]] = deque()
        """A job's number, and the slot in which it and the jobs up to the next mark arrived."""

    def oldest(self, slot: int, queue: int, arrivals: int) -> int:
        """Take in a slot, and give the age in slots of the oldest job; 0 if there is none."""
        marks = self._marks
        if not queue:
            marks.clear()
            self._oldest_slot = self._marked_slot = slot
            self._arrived = arrivals
        else:
            if queue > self._backlog:
                # They came while the agent was away, and this is the earliest they can have.
                self._arrive(queue - self._backlog, self._seen_slot + 1)
            if arrivals:
                self._arrive(arrivals, slot)
            head = self._arrived - queue - arrivals
            while marks and marks[0][0] <= head:
                self._oldest_slot = marks.popleft()[1]
        self._backlog, self._seen_slot = queue + arrivals, slot
        return slot - self._oldest_slot

    def drop_newest(self) -> None:
        """The newest job has left, out of turn."""
        self._arrived -= 1
        self._backlog -= 1
        if self._marks and self._marks[-1][0] == self._arrived:
            self._marks.pop()
            self._marked_slot = self._marks[-1][1] if self._marks else self._oldest_slot

    def _arrive(self, jobs: int, slot: int) -> None:
        if slot - self._marked_slot > (slot - self._oldest_slot) // _EXACT_SLOTS:
            self._marks.append((self._arrived, slot))
            self._marked_slot = slot
        self._arrived += jobs
