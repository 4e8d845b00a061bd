"""The user's code behind a server and beside an agent."""

import pytest

from tests.cluster.jobs.rig import SECRET, drain, events, numbered, payloads, scenario

OBEY = [{"name": "s", "handler": "tests.cluster.jobs.plugins:obey"}]


def attempts(calls, job):
    return [call["attempt"] for call in calls("handler") if call["job_id"] == job.job_id]


def test_in_lockstep_whatever_a_handler_does_the_job_gets_through(start, calls):
    cluster = start(scenario(servers=OBEY, timeout_ms=10_000))
    orders = [b"take", b"decline", b"raise", b"exit", b"hang"]
    jobs = cluster.client("a").submit_many(SECRET + order for order in orders)
    status = drain(cluster)
    # Only a handler that says no is sure not to have the job, so only that is no resend.
    assert [attempts(calls, job) for job in jobs] == [[1], [1, 1], [1, 2], [1, 2], [1, 2]]
    agent, server = status.agent("a"), status.server("s")
    assert (agent.served, agent.resends, agent.missed_slots) == (5, 3, 1)
    assert (server.delivered, server.successes, server.picks, server.missed_slots) == (5, 5, 8, 1)
    assert events(cluster, "serverd s", "the handler raised")[0]["error"] == "ValueError"
    assert events(cluster, "serverd s", "a hand-over took too long and was cancelled")


def test_when_paced_an_overrun_costs_slots_but_no_resend(start, calls):
    cluster = start(scenario(servers=OBEY, mode="paced", slot_ms=50, timeout_ms=15_000))
    orders = [b"dawdle", b"decline", b"raise", b"hang", b"take"]
    jobs = cluster.client("a").submit_many(SECRET + order for order in orders)
    cluster.resume()
    receipts = [cluster.client("a").wait(job.job_id, 60) for job in jobs]
    status = cluster.pause()
    assert [attempts(calls, job) for job in jobs] == [[1], [1, 1], [1, 2], [1, 2], [1]]
    assert [receipt.attempt for receipt in receipts] == [1, 1, 2, 2, 1]
    assert status.agent("a").missed_slots >= 10 and status.server("s").missed_slots >= 10


def test_sigterm_ends_a_server_whose_handler_blocks_its_loop(start, calls):
    cluster = start(scenario(servers=OBEY, mode="paced", slot_ms=50))
    job = cluster.client("a").submit(SECRET + b"block")
    cluster.resume()
    cluster.wait_until(lambda _: attempts(calls, job))
    assert cluster.terminate("s") == 0


def test_a_handler_is_asked_about_an_empty_queues_request_and_the_answer_is_a_sample(start, calls):
    tables = scenario(servers=OBEY)
    lengths = {"check_slots": 3, "converge_slots": 10, "epoch_slots": 30}
    tables["policy"] |= {"name": "dam-ucb", "min_rate": 0.5} | lengths
    cluster = start(tables)
    cluster.submit("a", SECRET)
    agent = cluster.advance(60).agent("a")
    asked = calls("handler")
    assert [call["slot"] for call in asked] == list(range(31, 61))
    assert [call["payload"] for call in asked] == [SECRET.decode()] + [None] * 29
    assert asked[-1]["job_id"] is None
    assert (agent.served, agent.estimated_rates) == (1, [1.0])


@pytest.mark.parametrize("mode", ["lockstep", "paced"])
def test_a_vetoed_job_is_sent_again_and_a_hook_that_raises_vetoes_nothing(start, calls, mode):
    flags = {"a": ["--hook=tests.cluster.jobs.plugins:veto_once"]}
    cluster = start(scenario(mode=mode, slot_ms=100), flags, collect=True)
    jobs = cluster.client("a").submit_many(numbered(3))
    agent = drain(cluster, step=8).agent("a")
    # A paced outcome that comes late is never offered to the hook as a success.
    vetoed = {call["job_id"] for call in calls("hook") if call["served"] and call["job_id"]}
    assert len(vetoed) == 3 or (vetoed and agent.missed_slots)
    expected = [(j.job_id, n) for j in jobs for n in range(1, 2 + (j.job_id in vetoed))]
    assert [(d.job_id, d.attempt) for d in cluster.deliveries()] == expected
    assert list(dict.fromkeys(payloads(cluster.deliveries()))) == numbered(3)
    assert (agent.served, agent.resends) == (3, len(vetoed))
    assert events(cluster, "agentd a", "the hook raised") or agent.missed_slots


@pytest.mark.parametrize(
    ("daemon", "flag", "words"),
    [
        ("server", "--handler=json:dumps", "is not async"),
        ("agent", "--hook=asyncio:sleep", "must be a plain function"),
        ("agent", "--hook=tempfile:gettempdir", "must take one argument"),
    ],
)
def test_code_of_the_wrong_kind_is_refused_at_the_start(by_hand, daemon, flag, words):
    process = getattr(by_hand, f"start_{daemon}")("x", flag)
    assert process.wait(90) == 2
    assert words in process.log()
