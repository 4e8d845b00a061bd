"""Paced time on real processes: the ticks, and the word on lateness."""

import damq
from tests.cluster.jobs.rig import events, scenario


async def test_watchers_get_the_ticks_in_order_until_the_run_ends(start):
    cluster = start(scenario(mode="paced", slot_ms=40) | {"slots": 25})
    with damq.TickWatcher(cluster.address()) as watcher:
        async with damq.AsyncTickWatcher(cluster.address()) as async_watcher:
            cluster.resume()
            both = [tick async for tick in async_watcher], list(watcher)
    status = cluster.status()
    for ticks in both:
        slots = [tick.slot for tick in ticks]
        assert slots == sorted(set(slots)) and slots[0] == 1 and 12 < len(slots) <= 25
        assert {(tick.run_id, tick.slot_ms) for tick in ticks} == {(status.run_id, 40)}
    assert status.wire.running_seconds >= 0.99


def test_the_log_names_who_is_late_and_a_slot_that_would_hold(start):
    tables = scenario([{"name": "a", "arrival_rate": 1.0}], mode="paced", slot_ms=20)
    cluster = start(tables, {"a": ["--hook=tests.cluster.jobs.plugins:stall"]})
    cluster.resume()

    def warnings(_=None):
        return events(cluster, "coordinator-clock", "over 1% of slots are being missed")

    cluster.wait_until(warnings)
    warning = warnings()[0]
    assert float(warning["late"]["agent a"].removesuffix("%")) > 10
    assert warning["slot_ms_that_should_hold"] > 100  # the hook's stall
    assert cluster.pause().agent("a").missed_slots > 10
