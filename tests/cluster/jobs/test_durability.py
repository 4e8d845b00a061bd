"""What a state directory keeps through SIGKILL and a full disk."""

import resource
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

import damq
from tests.cluster.jobs.rig import SECRET, drain, numbered, payloads, scenario


def test_jobs_keys_and_learned_rates_survive_sigkill(start):
    cluster = start(scenario(servers=[{"name": "s", "service_rate": 0.6}]), collect=True)
    jobs = [damq.Job(payload, f"key {n}") for n, payload in enumerate(numbered(80))]
    submitted = cluster.client("a").submit_many(jobs[:60])
    before = cluster.advance(60).agent("a")
    assert before.served and before.queued and before.sample_counts[0]
    submitted += cluster.client("a").submit_many(jobs[60:])  # no slot has seen these
    cluster.restart("a")

    after = cluster.status().agent("a")
    assert (after.estimated_rates, after.sample_counts) == (
        before.estimated_rates,
        before.sample_counts,
    )
    again = cluster.client("a").submit_many(jobs)
    assert [(job.job_id, job.duplicate) for job in again] == [(j.job_id, True) for j in submitted]
    assert sum(job.receipt is not None for job in again) == before.served
    cluster.advance(10)
    assert cluster.terminate("a") == 0
    cluster.restart("a")

    agent = drain(cluster).agent("a")
    assert payloads(cluster.deliveries()) == numbered(80)
    # After a kill the oldest job may have been on its way. After a stop it is known not to be.
    assert (agent.arrived, agent.served, agent.abandoned, agent.resends) == (80, 80, 0, 1)
    assert [d.attempt for d in cluster.deliveries()] == [
        1 + (n == before.served) for n in range(80)
    ]


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_full_disk_refuses_new_jobs_and_loses_none(start):
    cluster = start(scenario(), collect=True)
    client, sent, kept = cluster.client("a"), numbered(400, SECRET + bytes(8000)), []
    _, most = resource.prlimit(cluster.pid("a"), resource.RLIMIT_FSIZE)
    client.submit(SECRET)
    resource.prlimit(cluster.pid("a"), resource.RLIMIT_FSIZE, (10, most))  # nor does a log line fit
    with pytest.raises(damq.QueueFull, match="Make room"):
        client.submit(SECRET + b"refused")

    resource.prlimit(cluster.pid("a"), resource.RLIMIT_FSIZE, (600_000, most))
    with pytest.raises(damq.QueueFull, match="could not be stored"):
        for submission in client.submit_stream(sent):
            kept.append(submission)
    expected = [SECRET, *sent[: len(kept)]]
    assert cluster.advance(1).agent("a").arrived == len(expected)

    resource.prlimit(cluster.pid("a"), resource.RLIMIT_FSIZE, (10, most))
    drain(cluster)
    assert payloads(cluster.deliveries()) == expected

    resource.prlimit(cluster.pid("a"), resource.RLIMIT_FSIZE, (most, most))
    client.submit(SECRET + b"room again")
    cluster.advance(1)
    cluster.restart("a")
    drain(cluster)
    assert payloads(cluster.deliveries()) == [*expected, SECRET + b"room again"]


@pytest.mark.parametrize(
    ("count", "kills"), [(600, 2), pytest.param(10_000, 10, marks=pytest.mark.full)]
)
@pytest.mark.timeout(900)
def test_every_job_arrives_although_the_agent_is_killed_on_the_way(start, count, kills):
    cluster = start(scenario(servers=[{"name": "s", "service_rate": 0.9}]), collect=True)
    sent, acknowledged = numbered(count), []
    jobs = [damq.Job(payload, str(number)) for number, payload in enumerate(sent)]

    def submit_until_killed():
        with damq.Client(cluster.address("a")) as client, suppress(damq.Unreachable):
            for submission in client.submit_stream(jobs[len(acknowledged) :]):
                acknowledged.append(submission.job_id)

    cluster.resume()
    with ThreadPoolExecutor() as pool:
        # The early kills fall among the submissions, which go much faster than the deliveries.
        for kill in range(kills):
            submitting = pool.submit(submit_until_killed)
            delivered = 1 + count * kill**2 // kills**2
            cluster.wait_until(lambda _, least=delivered: len(cluster.deliveries()) >= least, 600)
            cluster.kill("a")
            submitting.result()
            cluster.restart("a")
    submit_until_killed()
    cluster.client("a").wait(acknowledged[-1], 600)
    agent, deliveries = cluster.pause().agent("a"), cluster.deliveries()

    assert list(dict.fromkeys(payloads(deliveries))) == sent
    assert list(dict.fromkeys(delivery.job_id for delivery in deliveries)) == acknowledged
    assert len({(delivery.job_id, delivery.attempt) for delivery in deliveries}) == len(deliveries)
    assert len(deliveries) - count <= agent.resends <= kills
    assert (agent.arrived, agent.served, agent.queued) == (count, count, 0)
    print(f"{len(deliveries) - count} came twice, of {agent.resends} resends")
