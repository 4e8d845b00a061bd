import socket
import subprocess
import sys
import time

import pytest

import damq

DEADLINE_SECONDS = 90


class ByHand:
    """Daemons started one by one, as a person would."""

    def __init__(self, folder):
        self.folder = folder
        self._processes = []
        self._reservations = []
        self.clock = self.free_address()

    def free_address(self):
        reservation = socket.socket()
        reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reservation.bind(("127.0.0.1", 0))
        self._reservations.append(reservation)
        return f"127.0.0.1:{reservation.getsockname()[1]}"

    def start(self, module, *flags, launcher=(), **options):
        command = [*launcher, sys.executable, "-m", module, "--stop-with-stdin", *map(str, flags)]
        return self.start_command(command, **options)

    def start_command(self, command, **options):
        log_path = self.folder / f"{len(self._processes)}.log"
        with log_path.open("wb") as log:
            process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stderr=log,
                **options,
            )
        process.log = log_path.read_text
        self._processes.append(process)
        return process

    def start_clock(self, *flags, **options):
        return self.start("coordinator_clock", "--listen", self.clock, *flags, **options)

    def start_server(self, name, *flags, **options):
        return self.start("serverd", "--name", name, "--clock", self.clock, *flags, **options)

    def start_agent(self, name, *flags, **options):
        return self.start("agentd", "--name", name, "--clock", self.clock, *flags, **options)

    def wait_for(self, condition):
        deadline = time.monotonic() + DEADLINE_SECONDS
        while not (result := condition()):
            assert time.monotonic() < deadline, self.logs()
            time.sleep(0.05)
        return result

    def status_when(self, holds, **options):
        def check():
            try:
                status = damq.read_status(self.clock, **options)
            except damq.RunError:
                return None
            return status if holds(status) else None

        return self.wait_for(check)

    def logs(self):
        return "\n".join(f"{process.args[2:]}\n{process.log()}" for process in self._processes)

    def close(self):
        for process in self._processes:
            process.kill()
            process.wait()
            process.stdin.close()
        for reservation in self._reservations:
            reservation.close()


@pytest.fixture
def by_hand(tmp_path):
    daemons = ByHand(tmp_path)
    yield daemons
    print(daemons.logs())  # shown if the test failed
    daemons.close()
