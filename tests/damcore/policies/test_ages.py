from collections import deque
from random import Random

import pytest

from damcore.policies.ages import JobAges


@pytest.mark.parametrize("seed", range(5))
def test_ages_are_exact_while_waits_are_short(seed):
    random, ages, jobs = Random(seed), JobAges(), deque()
    for slot in range(1, 3000):
        queue, arrivals = len(jobs), random.choice([0, 0, 0, 0, 1, 3])
        jobs.extend([slot] * arrivals)
        assert ages.oldest(slot, queue, arrivals) == (slot - jobs[0] if jobs else 0)
        if arrivals and random.random() < 0.2:
            jobs.pop()
            ages.drop_newest()
        elif jobs and random.random() < 0.7:
            jobs.popleft()


def test_a_growing_queue_keeps_few_marks_and_close_ages():
    ages, jobs = JobAges(), deque()
    for slot in range(1, 60_000):
        jobs.append(slot)
        age = slot - jobs[0]
        assert age <= ages.oldest(slot, len(jobs) - 1, 1) <= age * 1.001
        if slot % 10 == 0:
            jobs.popleft()
    assert len(ages._marks) < len(jobs) / 10


def test_jobs_that_came_unseen_date_from_the_first_slot_missed():
    ages = JobAges()
    ages.oldest(10, 0, 1)
    assert ages.oldest(50, 4, 0) == 40
    assert ages.oldest(51, 3, 0) == 40
