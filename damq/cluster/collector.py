"""Takes a local server's deliveries in a thread, so that stepping never waits for the caller."""

import threading
from contextlib import suppress

from damcore.errors import DamqError
from damcore.extensions import Delivery
from damq.client.deliveries import Subscriber


class Collector:
    """Lasts as long as one process of the server."""

    def __init__(self, address: str, deliveries: list[Delivery], timeout: float) -> None:
        self._subscriber = Subscriber(address, timeout=timeout).open()
        self._thread = threading.Thread(target=self._collect, args=[deliveries], daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._subscriber.close()
        self._thread.join()

    def _collect(self, deliveries: list[Delivery]) -> None:
        with suppress(DamqError):  # the server was killed
            for delivery in self._subscriber:
                deliveries.append(delivery)
