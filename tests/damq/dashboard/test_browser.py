import os
import sys
import threading

import pytest

from damq.dashboard.browser import open_in_browser

URL = "http://127.0.0.1:7080/"


@pytest.mark.parametrize(
    ("display", "terminal", "opens"), [(":9", True, True), ("", True, False), (":9", False, False)]
)
def test_it_opens_only_from_a_terminal_with_a_display(
    tmp_path, monkeypatch, display, terminal, opens
):
    browser, seen = tmp_path / "browser", tmp_path / "seen"
    browser.write_text(f'#!/bin/sh\necho "$1" > "{seen}"\n')
    browser.chmod(0o700)
    monkeypatch.setenv("BROWSER", str(browser))
    monkeypatch.setenv("DISPLAY", display)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    before, ends = set(threading.enumerate()), os.openpty() if terminal else os.pipe()
    with os.fdopen(ends[0]), os.fdopen(ends[1], "w") as stderr, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stderr)
        open_in_browser(URL)
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
    assert (seen.read_text().split() if seen.exists() else []) == [URL] * opens
