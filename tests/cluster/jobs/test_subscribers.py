"""A job counts as delivered only once a subscriber's consumer has it."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import pytest

import damq
from damq.cluster.collector import Collector
from tests.cluster.jobs.rig import SECRET, numbered, scenario

REQUIRED = {"s": ["--require-subscriber"]}


async def test_a_job_outlasts_an_absent_subscriber_and_one_that_fails(start):
    cluster = start(scenario(), REQUIRED)
    cluster.client("a").submit_many(numbered(3))
    agent = cluster.advance(5).agent("a")
    assert (agent.queued, agent.missed_slots, agent.resends) == (3, 5, 0)

    seen = []
    with ThreadPoolExecutor() as pool:
        with (
            pytest.raises(OSError, match="consumer"),
            damq.Subscriber(cluster.address("s")) as jobs,
        ):
            stepping = pool.submit(cluster.advance, 2)
            seen += [next(jobs), next(jobs)]
            raise OSError("the consumer broke")
        assert stepping.result().agent("a").served == 1
        with damq.Subscriber(cluster.address("s")) as jobs:
            stepping = pool.submit(cluster.advance, 1)
            seen.append(next(jobs))
        assert stepping.result().agent("a").served == 2

    with pytest.raises(OSError, match="consumer"):
        async with damq.AsyncSubscriber(cluster.address("s")) as jobs:
            stepping = asyncio.create_task(asyncio.to_thread(cluster.advance, 1))
            seen.append(await anext(jobs))
            raise OSError("the consumer broke")
    assert (await stepping).agent("a").served == 2
    async with damq.AsyncSubscriber(cluster.address("s")) as jobs:
        stepping = asyncio.create_task(asyncio.to_thread(cluster.advance, 1))
        seen.append(await anext(jobs))
    agent = (await stepping).agent("a")
    assert (agent.served, agent.resends) == (3, 2)
    first, second, third = numbered(3)
    tries = [(first, 1), (second, 1), (second, 2), (third, 1), (third, 2)]
    assert [(job.payload, job.attempt) for job in seen] == tries


def test_a_stuck_subscriber_is_told_so_and_a_stopping_server_ends_the_iteration(start):
    cluster = start(scenario(timeout_ms=10_000), REQUIRED)
    cluster.submit("a", SECRET)
    with damq.Subscriber(cluster.address("s")) as stuck:
        assert cluster.advance(1).agent("a").queued == 1
        with pytest.raises(damq.RunError, match="not acknowledged in time"):
            list(stuck)
    with damq.Subscriber(cluster.address("s")) as jobs, ThreadPoolExecutor() as pool:
        taking = pool.submit(list, jobs)
        cluster.advance(1)
        assert cluster.terminate("s") == 0
        assert [(job.payload, job.attempt) for job in taking.result(60)] == [(SECRET, 2)]


def test_a_collector_that_was_cut_off_comes_back(start):
    cluster, taken, is_free = start(scenario(timeout_ms=10_000), REQUIRED), [], threading.Event()
    stalling = SimpleNamespace(append=lambda job: is_free.wait(60) and taken.append(job.attempt))
    cluster.submit("a", SECRET)
    with closing(Collector(cluster.address("s"), stalling, timeout=60)):
        assert cluster.advance(1).agent("a").queued == 1
        is_free.set()
        cluster.wait_until(lambda _: cluster.advance(1).agent("a").served)
    assert taken == [1, 2]
