"""Shows a page to the person at the terminal, if they have a screen for it."""

import os
import subprocess
import sys
import threading


def open_in_browser(url: str) -> None:
    has_display = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if has_display and sys.stderr.isatty():
        threading.Thread(target=_browse, args=[url], daemon=True).start()


def _browse(url: str) -> None:
    # Kept apart, so that a browser neither prints into --json nor gets our Ctrl-C. Without TERM,
    # `webbrowser` won't fall back on a text browser.
    subprocess.run(
        [sys.executable, "-P", "-m", "webbrowser", "-t", url],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env={name: value for name, value in os.environ.items() if name != "TERM"},
        start_new_session=True,
        check=False,
    )
