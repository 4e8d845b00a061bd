import pytest
import structlog


@pytest.fixture(autouse=True)
def logged():
    """The cores' log lines, kept off the terminal."""
    with structlog.testing.capture_logs() as lines:
        yield lines
