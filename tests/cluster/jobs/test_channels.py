"""Traces and a primary user behind real servers."""

import damq
from damq.summary import summarize
from tests.cluster.jobs.rig import numbered, scenario


def test_traces_replay_on_real_daemons_as_in_the_simulator(start, tmp_path):
    (slots := tmp_path / "slots.csv").write_text("slot,s\n1,0\n2,0\n3,1\n")
    (times := tmp_path / "times.csv").write_text("Time\n0\n0.001\n0.002\n0.25\n0.251\n")
    agents = [{"name": "a", "arrival_trace": {"file": str(times)}}]
    tables = scenario(agents, [{"name": "s", "trace": {"file": str(slots)}}])
    cluster = start(tables, collect=True)
    summary = summarize(cluster.advance(30))
    assert (summary.arrived, summary.served) == (5, 5)
    assert summary.digest == damq.simulate(tables | {"slots": 30}).digest
    cluster.client("a").submit_many(numbered(3))
    cluster.advance(10)
    assert [delivery.slot for delivery in cluster.deliveries()] == [33, 36, 39]


def test_the_primary_user_flag_shuts_the_channel_while_the_user_is_on(start):
    cluster = start(scenario(), {"s": ["--primary-user=1,1"]}, collect=True)  # on in odd slots
    cluster.client("a").submit_many(numbered(3))
    cluster.advance(10)
    assert [delivery.slot for delivery in cluster.deliveries()] == [2, 4, 6]
