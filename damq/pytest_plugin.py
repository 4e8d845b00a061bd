"""The `damq_cluster` fixture. Until a test asks for it, this loads nothing but pytest."""

from collections.abc import Callable, Generator, Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from damq.cluster.local import LocalCluster

_CLUSTERS = pytest.StashKey[list["LocalCluster"]]()
_SHOWN_LOG_LINES = 60


@pytest.fixture
def damq_cluster(request: pytest.FixtureRequest) -> Iterator[Callable[..., "LocalCluster"]]:
    """Start real damq daemons: `cluster = damq_cluster("pair2", policy="dam-live")`.

    It takes the arguments of `damq.LocalCluster`, and returns one that is paused before slot 1.
    The daemons are stopped after the test, and their logs are shown if it fails.
    """
    from damq.cluster.local import LocalCluster

    clusters = request.node.stash[_CLUSTERS] = []

    def start(*arguments: Any, **options: Any) -> LocalCluster:
        clusters.append(LocalCluster(*arguments, **options))
        return clusters[-1].start()

    yield start
    for cluster in clusters:
        cluster.stop()


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, None]:
    report = (yield).get_result()
    for cluster in item.stash.get(_CLUSTERS, []) if report.failed else []:
        for label, log in cluster.logs().items():
            tail = "\n".join(log.splitlines()[-_SHOWN_LOG_LINES:])
            report.sections.append((f"damq log: {label}", tail))
