"""A policy of your own. From this folder: damq simulate pair2 --policy greedy:Greedy"""

from damq import UNTIL_ARRIVAL, Policy, PolicyContext, Request


class Greedy(Policy):
    """Bids its backlog at the server that has served it best, and now and then at another."""

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self.tries = [1] * context.constants.servers
        self.wins = [1] * context.constants.servers
        self.server = 0

    def request(self, slot: int, queue: int, arrivals: int) -> Request:
        backlog = queue + arrivals
        if not backlog:
            return UNTIL_ARRIVAL
        servers = [server for server, up in enumerate(self.context.servers_up) if up]
        if not servers:
            return Request.nothing(last_slot=slot)
        if self.context.random.random() < 0.05:
            self.server = self.context.random.choice(servers)
        else:
            self.server = max(servers, key=lambda server: self.wins[server] / self.tries[server])
        return Request(self.server, bid=backlog, last_slot=slot)

    def observe(self, first_slot: int, successes: bytes) -> None:
        self.tries[self.server] += len(successes)
        self.wins[self.server] += sum(successes)
