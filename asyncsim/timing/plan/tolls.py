"""What an update pays for the network, where its schedule is made ahead or its links are its own.

As it begins, an update reserves its bytes' time on each shared link, and its turn at the server. It
then waits for the reservations before its own. So every ceiling holds, though the order of the
messages is not that of fair sharing.
"""

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.jit import Struct
from asyncsim.timing.plan.routes import Routes


class Tolls(Struct):
    are_due: bool
    node: Ints
    access: Floats
    blocks: int
    # A row for each way of fetching, and then of sending. Empty if no link is shared.
    starts: Ints
    links: Ints
    holds: Floats  # the seconds that the message needs of that link
    transfers: Floats  # and those of its whole way, without the latency
    server_time: float
    free: Floats  # when each link, and last the server, has done all that is reserved
    waits: Floats  # sums of the seconds to fetch, to send and at the server; and their count

    def charge(self, core: int, block: int, now: float) -> tuple[float, float]:
        """Seconds on the network, and at the server."""
        columns = self.access.shape[1]
        row, column = self.node[core], block * columns // self.blocks
        fetching = sending = serving = 0.0
        if len(self.links):
            cell, fetch_ways = row * columns + column, len(self.transfers) - self.access.size
            fetching = self.reserve(cell * fetch_ways // self.access.size, now)
            sending = self.reserve(fetch_ways + cell, now)
        if self.server_time:
            server = len(self.free) - 1
            serving = max(self.free[server] - now, 0.0) + self.server_time
            self.free[server] = now + serving
        self.waits[0] += fetching
        self.waits[1] += sending
        self.waits[2] += serving
        self.waits[3] += 1
        return self.access[row, column] + fetching + sending, serving

    def reserve(self, way: int, now: float) -> float:
        """Returns the seconds that the message loses to others."""
        done = now
        for k in range(self.starts[way], self.starts[way + 1]):
            self.free[self.links[k]] = max(self.free[self.links[k]], now) + self.holds[k]
            done = max(done, self.free[self.links[k]])
        return max(done - (now + self.transfers[way]), 0.0)


def tolls_for(routes: Routes, are_due: bool) -> Tolls:
    fetch, send, capacity = routes.fetch, routes.send, routes.capacity
    way, link = np.append(fetch.way, len(fetch.rate) + send.way), np.append(fetch.link, send.link)
    holds = np.append(fetch.size * fetch.share, send.size * send.share) / capacity[link]
    kept = (holds > 0) & are_due
    transfers = np.append(fetch.size / fetch.rate, send.size / send.rate)
    if not routes.are_awaited:  # a core that broadcasts waits only for what others have sent
        np.maximum.at(transfers, way, holds)
    return Tolls(
        are_due=are_due,
        node=routes.node,
        access=routes.access * are_due,
        blocks=routes.blocks,
        starts=way[kept].searchsorted(np.arange(len(transfers) + 1)),
        links=link[kept],
        holds=holds[kept],
        transfers=transfers,
        server_time=routes.server_time * are_due,
        free=np.zeros(len(capacity) + 1),
        waits=np.zeros(4),
    )
