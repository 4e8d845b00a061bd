"""How soon is a daemon back after a fault? `python -m tests.cluster.rejoin_times`, as root.

Each daemon has a network namespace, and uses TLS and the default timeout. A time runs from the new
process's start, the SIGCONT or the end of the cut until the daemon logs that it has joined; for the
clock, until every member has. It exits 1 if a time is past its bound.
"""

import argparse
import signal
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path

from tests.cluster.namespaces import Network

MEMBERS = "s1", "s2", "a1", "a2"
VICTIMS = "a1", "s1", "clock"
BOUND_SECONDS = {"rejoin": 5, "exit": 2}
OUTAGE_SECONDS = 7, 8.3, 11.6
"""Past the timeouts, and out of step with the redials."""


class Trials:
    def __init__(self, network, mode):
        self.seconds = defaultdict(list)
        self._network = network
        self._flags = {
            "c": ["--servers=s1,s2", "--policy=dam-live", f"--mode={mode}"],
            "s": ["--service-rate=0.9"],
            "a": ["--arrival-rate=0.5"],
        }
        self._daemons = {}
        for name in ("clock", *MEMBERS):
            self._start(name)
        network.wait_for(lambda: all(map(self._joins, MEMBERS)))

    def restart(self, name):
        self._daemons[name].kill()
        self._daemons[name].wait()
        with self._timing_rejoin("SIGKILL", name, is_new=True):
            self._start(name)

    def terminate(self, name):
        began_at = time.monotonic()
        self._daemons[name].terminate()
        assert self._daemons[name].wait() == 0
        self.seconds["exit after SIGTERM", name].append(time.monotonic() - began_at)
        with self._timing_rejoin("SIGTERM", name, is_new=True):
            self._start(name)

    def stall(self, name, seconds):
        self._daemons[name].send_signal(signal.SIGSTOP)
        time.sleep(seconds)
        with self._timing_rejoin("SIGSTOP", name):
            self._daemons[name].send_signal(signal.SIGCONT)

    def cut(self, name, seconds):
        self._network.partition(name)
        time.sleep(seconds)
        with self._timing_rejoin("a cut", name):
            self._network.heal()

    @contextmanager
    def _timing_rejoin(self, fault, name, is_new=False):
        awaited = MEMBERS if name == "clock" else [name]
        before = {n: 0 if is_new and n == name else self._joins(n) for n in awaited}
        began_at = time.monotonic()
        yield
        self._network.wait_for(lambda: all(self._joins(n) > before[n] for n in awaited))
        self.seconds[f"rejoin after {fault}", name].append(time.monotonic() - began_at)
        time.sleep(0.5)

    def _joins(self, name):
        return self._daemons[name].log().count('"joined"')

    def _start(self, name):
        state = ["--state-dir", self._network.folder / name] * (name[0] != "s")
        self._daemons[name] = self._network.start_on(name, name, *self._flags[name[0]], *state)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mode", choices=["paced", "lockstep"], default="paced")
    mode = parser.parse_args().mode
    with tempfile.TemporaryDirectory(prefix="damq-rejoin-") as folder:
        network = Network(Path(folder))
        try:
            network.build()
            trials = Trials(network, mode)
            for name in VICTIMS:
                for seconds in OUTAGE_SECONDS:
                    trials.restart(name)
                    trials.terminate(name)
                    trials.stall(name, seconds)
                    trials.cut(name, seconds)
        finally:
            network.close()
    for (what, name), seconds in sorted(trials.seconds.items()):
        print(f"{mode:<10}{what:<22}{name:<7}", *(f"{each:5.2f}" for each in seconds))
    return any(
        max(took) > BOUND_SECONDS[what.split()[0]] for (what, _), took in trials.seconds.items()
    )


if __name__ == "__main__":
    sys.exit(main())
