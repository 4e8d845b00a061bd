"""The Python clients and `damq submit`, against one cluster that is stepped as needed."""

import asyncio
import json
import math
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import damq
from tests.cluster.jobs.rig import SECRET, drain, numbered, payloads, scenario

QUEUE_JOBS = 50


@pytest.fixture(scope="module")
def shared_cluster():
    flags = {"a": [f"--max-queue-jobs={QUEUE_JOBS}", "--max-queue-bytes=100000"]}
    with damq.LocalCluster(scenario(), flags=flags, collect=True) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    drain(shared_cluster)
    return shared_cluster


@pytest.fixture
def delivered(cluster):
    """Empties the queue, and returns the payloads that this test sent through."""
    before = len(cluster.deliveries())

    def delivered():
        drain(cluster)
        return payloads(cluster.deliveries()[before:])

    return delivered


def submit(cluster, *arguments, stdin=b""):
    command = [sys.executable, "-m", "damq", "submit", "--agent", cluster.address("a"), *arguments]
    return subprocess.run(command, input=stdin, capture_output=True, timeout=90)


def test_a_key_queues_a_job_once_before_and_after_its_delivery(cluster, delivered):
    with damq.Client(cluster.address("a")) as client:
        first, again = client.submit("é", key="once"), client.submit("other", key="once")
        assert (first.duplicate, again.duplicate, again.job_id) == (False, True, first.job_id)
        with pytest.raises(damq.WaitTimeout):
            client.wait(first.job_id, timeout=0.05)
        assert delivered() == ["é".encode()]
        (late,) = client.submit_many([damq.Job(b"", "once")])
        assert late.duplicate and late.receipt == client.wait(first.job_id)
        assert delivered() == ["é".encode()]


def test_past_a_limit_a_job_is_refused_and_those_before_it_are_kept(cluster, delivered):
    client, acknowledged = cluster.client("a"), []
    with pytest.raises(damq.QueueFull, match="--max-queue-jobs"):
        for submission in client.submit_stream(numbered(5000)):
            acknowledged.append(submission)
    assert len(acknowledged) == QUEUE_JOBS
    assert delivered() == numbered(QUEUE_JOBS)

    client.submit(bytes(65_507))
    with pytest.raises(damq.QueueFull, match="--max-queue-bytes"):
        client.submit(bytes(40_000))
    for size in (65_508, 5 << 20):
        with pytest.raises(damq.PayloadTooLarge, match=f"{size:,} bytes"):
            client.submit(bytes(size))
    assert delivered()[QUEUE_JOBS:] == [bytes(65_507)]


def test_mistakes_are_named(cluster, by_hand, delivered):
    client = cluster.client("a")
    with pytest.raises(damq.NotFound, match="neither holds nor remembers"):
        client.wait("no such job")
    with pytest.raises(damq.InputError, match="not int"):
        client.submit_many([b"kept", 7, b"never sent"])
    with pytest.raises(damq.InputError, match="one payload"):
        client.submit_many("abc")
    with pytest.raises(damq.InputError, match="HOST:PORT"):
        damq.Client("7000")
    with damq.Client(cluster.address("a"), "b") as other, pytest.raises(damq.NotFound, match="'b'"):
        other.submit(b"")
    with damq.Client(cluster.address("s")) as other, pytest.raises(damq.InputError, match="kind"):
        other.submit(b"")
    nobody = by_hand.free_address()
    with damq.Client(nobody) as other, pytest.raises(damq.Unreachable, match=nobody):
        other.submit_many([b""])
    for stream in (damq.Subscriber, damq.TickWatcher):
        with pytest.raises(damq.Unreachable, match=nobody):
            stream(nobody).open()
        with pytest.raises(damq.InputError, match="kind"):
            stream(cluster.address("a")).open()
    assert delivered() == [b"kept"]


async def test_the_async_client_submits_and_waits(cluster, delivered, by_hand):
    async def jobs():
        yield b"two"
        yield damq.Job(b"again", "async")
        raise KeyError("the source broke")

    async with damq.AsyncClient(cluster.address("a")) as client:
        first = await client.submit(b"one", key="async")
        with pytest.raises(KeyError):
            await client.submit_many(jobs())
        with pytest.raises(damq.WaitTimeout):
            await client.wait(first.job_id, timeout=0.05)
        receipt, got = await asyncio.gather(client.wait(first.job_id), asyncio.to_thread(delivered))
    assert (receipt.server, got) == ("s", [b"one", b"two"])
    for stream in (damq.AsyncSubscriber, damq.AsyncTickWatcher):
        with pytest.raises(damq.Unreachable):
            await stream(by_hand.free_address()).open()


async def test_a_refusal_reaches_an_async_client_that_is_still_writing(cluster, delivered):
    async with damq.AsyncClient(cluster.address("a")) as client:
        for _ in range(10):
            acknowledged = []
            with pytest.raises(damq.PayloadTooLarge):
                async for job in client.submit_stream([b"", b"", bytes(70_000), *numbered(5000)]):
                    acknowledged.append(job)
            assert len(acknowledged) == 2
    assert await asyncio.to_thread(delivered) == [b""] * 20


def test_the_command_takes_arguments_and_files_and_is_safe_to_repeat(cluster, delivered, tmp_path):
    (path := tmp_path / "blob").write_bytes(b"\0\r\n\xff")
    arguments = ["--key", "batch", "--json", "héllo", "", "--file", path, "-"]
    first = submit(cluster, *arguments, stdin=b"all\nof it\n")
    assert delivered() == ["héllo".encode(), b"", b"\0\r\n\xff", b"all\nof it\n"]
    again = submit(cluster, *arguments)
    first, again = ([json.loads(line) for line in r.stdout.splitlines()] for r in (first, again))
    assert [job["job_id"] for job in first] == [job["job_id"] for job in again]
    assert [(job["duplicate"], job["receipt"]) for job in first] == [(False, None)] * 4
    assert [(job["duplicate"], job["receipt"]["server"]) for job in again] == [(True, "s")] * 4


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_command_takes_lines_as_people_save_them(cluster, delivered, encoding):
    done = submit(cluster, stdin="één\r\n\r\n two \nthree".encode(encoding))
    assert (done.returncode, len(done.stdout.splitlines())) == (0, 3)
    assert delivered() == ["één".encode(), b" two ", b"three"]


def test_the_command_waits_for_delivery_or_gives_up(cluster, delivered):
    late = submit(cluster, "--timeout", "0.05", "x", "y")
    assert (late.returncode, len(late.stdout.splitlines())) == (1, 2)
    assert b"It stays queued" in late.stderr
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(submit, cluster, "--wait", "z")
        cluster.wait_until(lambda _: cluster.advance(1) and waiting.done())
    assert delivered() == [b"x", b"y", b"z"]
    assert b"delivered by s in slot %d\n" % cluster.deliveries()[-1].slot in waiting.result().stdout


def test_the_command_names_what_stopped_it(cluster, delivered, tmp_path):
    missing = submit(cluster, "never sent", "--file", tmp_path / "absent")
    assert missing.returncode == 2 and b"absent: No such file" in missing.stderr
    command = [sys.executable, "-m", "damq", "submit", "--agent", cluster.address("a")]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, **pipes) as full:  # its stdin stays open
        full.stdin.write(b"\n".join(numbered(QUEUE_JOBS + 1)) + b"\n")
        full.stdin.flush()
        assert full.wait(90) == 1
        assert len(full.stdout.readlines()) == QUEUE_JOBS
        (complaint,) = full.stderr.readlines()
    assert b"the queue is full" in complaint and SECRET not in complaint
    assert delivered() == numbered(QUEUE_JOBS)


def test_an_endless_timeout_waits(cluster, delivered):
    with damq.Client(cluster.address("a"), timeout=math.inf) as client:
        job = client.submit(b"patient")
        assert delivered() == [b"patient"]
        assert client.wait(job.job_id, math.inf).attempt == 1


def test_slips_in_a_call_are_named(cluster):
    client = cluster.client("a")
    with pytest.raises(damq.InputError, match="Give a `job_id`"):
        client.wait(client.submit(b"x"))
    with pytest.raises(damq.InputError, match="the key is not valid Unicode"):
        client.submit(b"x", key="\udcff")
    with pytest.raises(damq.InputError, match="is another kind of daemon"):
        damq.read_status(cluster.address("a"))
