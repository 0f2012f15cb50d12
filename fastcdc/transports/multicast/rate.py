"""The rate at which all ranks together send datagrams, adjusted by what the receivers report."""

import math

#: Lost share, beyond the link's own, that means congestion. Each loss costs a repair for every receiver.
LOSS_TOLERANCE = 0.03
#: Seconds in queues: below the first the link has room; above the second, losses are near. The second
#: exceeds what senders queue when they all make up for a late start, which is no congestion.
SHORT_QUEUE, LONG_QUEUE = 0.04, 0.12
#: A link that loses more than this whatever the rate is better served by MPI alone.
HOPELESS_LOSS = 0.7
_BLACKOUT = 0.98
_FIRST_STEP, _LARGEST_STEP = 0.02, 0.25
_LARGEST_PULL = 1.1
_FASTEST = 50e9


class RateControl:
    """Each rank has its own and sends its share of `rate`. They see the same link, and follow each other."""

    def __init__(self, rate: float, ceiling: float = _FASTEST) -> None:
        #: Bytes per second.
        self.rate = rate
        self.hopeless = False
        self._ceiling = ceiling
        # Other traffic can keep a queue full, and must not starve this job.
        self._polite_floor = rate / 8
        self._floor = rate / 256
        self._step = _FIRST_STEP
        self._random_loss = 0.0
        self._blackouts = 0
        self._last_cut = -math.inf
        # The rate and the loss before each of an unbroken run of cuts for loss.
        self._cuts: list[tuple[float, float]] = []

    def observe(self, loss: float, queue: float, started: float, now: float) -> None:
        """Datagrams sent from time `started` on lost this share, and waited `queue` seconds on their way."""
        self._blackouts = self._blackouts + 1 if loss > _BLACKOUT else 0
        self.hopeless |= self._blackouts >= 2
        if self._blackouts or started < self._last_cut:
            return
        excess = loss - self._random_loss
        self._random_loss += min(excess, 0) / 8
        if excess > LOSS_TOLERANCE + self._random_loss / 4:
            self._answer_loss(loss, queue, now)
            return
        self._cuts.clear()
        if queue > LONG_QUEUE:
            self._cut(max(self.rate * 0.85, min(self.rate, self._polite_floor)), now)
        elif queue > SHORT_QUEUE:
            self._step = _FIRST_STEP
        else:
            self.rate = min(self.rate * (1 + self._step), self._ceiling)
            self._step = min(self._step * 2, _LARGEST_STEP)

    def follow(self, peers_rate: float, started: float) -> None:
        """Move towards the peers' rate. Otherwise ranks drift apart, and every round waits for the slowest."""
        # A rank that has just had to cut may have a worse link than they have.
        if not (self._cuts or self._blackouts or started < self._last_cut):
            pull = min(max(math.sqrt(peers_rate / self.rate), 1 / _LARGEST_PULL), _LARGEST_PULL)
            self.rate = min(self.rate * pull, self._ceiling)

    def _answer_loss(self, loss: float, queue: float, now: float) -> None:
        # A cut to what got through ends congestion. Loss that outlasts two cuts is the link's own.
        if len(self._cuts) >= 2 and loss > 0.7 * self._cuts[-2][1] and queue < LONG_QUEUE:
            self.rate, self._random_loss = self._cuts[-2][0], loss
            self.hopeless |= loss > HOPELESS_LOSS
            self._cuts.clear()
        else:
            self._cuts.append((self.rate, loss))
            self._cut(self.rate * max(0.9 * (1 - loss + self._random_loss), 0.25), now)

    def _cut(self, rate: float, now: float) -> None:
        self.rate, self._step, self._last_cut = max(rate, self._floor), _FIRST_STEP, now
