import re
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from urllib.parse import urlsplit

import grpc
import pytest

from damcore.scenario.load import load_scenario
from damcore.scenario.plan import Plan
from damcore.v1 import clock_pb2, clock_pb2_grpc
from damq.dashboard.server import MAX_CONNECTIONS, Dashboard
from damq.simulation.simulator import Simulator
from tests.damq.commands.invoke import refusal
from tests.damq.dashboard.client import fetch, state_when, wait_for


class CountingClock(clock_pb2_grpc.ClockServiceServicer):
    def __init__(self):
        self.status = Simulator(Plan(load_scenario("pair2"))).status().wire
        self.calls = []
        self.closing = threading.Event()

    def GetStatus(self, request, context):
        self.calls.append("GetStatus")
        return clock_pb2.GetStatusResponse(status=self.status)

    def WatchStatus(self, request, context):
        self.calls.append("WatchStatus")
        yield clock_pb2.WatchStatusResponse(status=self.status)
        self.closing.wait()


@pytest.fixture
def clock():
    clock, server = CountingClock(), grpc.server(ThreadPoolExecutor(4))
    clock_pb2_grpc.add_ClockServiceServicer_to_server(clock, server)
    clock.address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.start()
    yield clock
    clock.closing.set()
    server.stop(0).wait()


@pytest.fixture
def url(clock):
    with Dashboard(clock.address, "127.0.0.1:0") as dashboard:
        state_when(dashboard.url, lambda state: not state["away"])
        yield dashboard.url


def test_browsers_cost_the_clock_nothing(clock, url):
    with ThreadPoolExecutor(8) as browsers:
        answers = set(browsers.map(fetch, [url + "state.json"] * 200))
    assert [status for status, _ in answers] == [200]
    assert clock.calls == ["GetStatus", "WatchStatus"]


def test_the_page_needs_nothing_from_elsewhere(url):
    page = fetch(url)[1]
    parts = set(re.findall(r'(?:href|src)="(.*?)"', page)) - {"data:,"}
    assert parts == {"page.css", "page.js"}
    for part in parts:
        status, text = fetch(url + part)
        assert status == 200 and "://" not in text + page


def test_it_is_read_only_and_serves_only_its_own_files_under_its_own_name(url):
    assert fetch(url + "state.json", "POST")[0] == 501
    assert fetch(url + "server.py")[0] == fetch(url + "../cli.py")[0] == 404
    assert fetch(url, Host="rebound.example")[0] == fetch(url, Host="[")[0] == 403
    assert fetch(url, Host="localhost:9000")[0] == fetch(url, Host="[::1]")[0] == 200


def test_connections_are_bounded_and_their_room_comes_back(url):
    def is_answered():
        with suppress(ConnectionError):
            return fetch(url)[0] == 200

    with ExitStack() as silent:
        for _ in range(MAX_CONNECTIONS + 5):
            silent.enter_context(socket.create_connection(("127.0.0.1", urlsplit(url).port)))
        assert not is_answered()
    wait_for(is_answered)


def test_bad_flags_are_refused(clock, url, tmp_path):
    command = ["dashboard", "--clock", clock.address, "--listen"]
    assert "the port is in use" in refusal(*command, urlsplit(url).netloc)
    assert "pass --insecure" in refusal(*command, "0.0.0.0:0")
    assert "`damq certs`" in refusal(*command, "127.0.0.1:0", "--tls-dir", tmp_path)
