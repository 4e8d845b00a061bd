"""Reads a dashboard as a browser would."""

import json
import time
from http.client import HTTPConnection
from urllib.parse import urlsplit

DEADLINE_SECONDS = 90


def fetch(url, method="GET", body=None, **headers):
    """The status and the body. Unlike urllib, this heeds no proxy."""
    parts = urlsplit(url)
    connection = HTTPConnection(parts.netloc, timeout=DEADLINE_SECONDS)
    try:
        connection.request(method, parts.path, body, headers)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def wait_for(condition):
    deadline = time.monotonic() + DEADLINE_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


def state_when(url, holds):
    def check():
        state = json.loads(fetch(url + "state.json")[1])
        return holds(state) and state

    return wait_for(check)
