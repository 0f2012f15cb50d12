"""How large a rank makes its MPI messages, and how many bytes it keeps in flight. Both follow the links' rate.

Posting every send at once would overflow a switch's queues and make TCP retransmit. So a receiver confirms each
message, and a sender limits its unconfirmed bytes. That limit is the window.
"""

#: Just under the size from which MPI libraries ask the receiver before they send.
SMALL_MESSAGE = 63 << 10
#: On one host, or on a fast link, only the cost of each message matters.
LARGE_MESSAGE = 2 << 20
#: A message takes about this many seconds on the link. Longer ones would load the peers' links unevenly.
MESSAGE_SECONDS = 0.004
#: The window holds what the links carry in this many seconds. That outlasts a rank's wait for a core, and
#: all ranks together then queue no more than twice this on any link, however many share it.
TARGET_DELAY = 0.07
#: But it holds no more than this many messages, or the bytes below if they are more.
MESSAGES_IN_WINDOW = 16
MAX_SMALL_WINDOW = 4 << 20
#: On a slow link, polling more often than this gains nothing.
SLOW_LINK_PAUSE = 0.01
#: Between two polls, MPI moves only what the kernel's socket buffers hold. They hold at least this on a fast link.
BUFFERED_BYTES = 512 << 10
# A delay tells of the window as it was. Corrected in full, two ranks' windows would swing against each other.
_DAMPING = 0.3


def largest_window(message_size: int) -> int:
    return max(MESSAGES_IN_WINDOW * message_size, MAX_SMALL_WINDOW)


class FlowControl:
    """On one host there is no link to protect, so both sizes stay at their largest."""

    def __init__(self, *, one_host: bool) -> None:
        self.adapts = not one_host
        self.message_size = LARGE_MESSAGE if one_host else SMALL_MESSAGE
        self.window: float = largest_window(LARGE_MESSAGE) if one_host else 2 * SMALL_MESSAGE
        #: A running mean of the seconds that confirmations take.
        self._delay = 0.0
        #: Bytes per second, while there was anything to send.
        self._rate = 1.0
        self._confirmed_bytes = 0
        #: The time during which any message was unconfirmed, and when the last was confirmed.
        self._busy_seconds = self._last_confirmed = 0.0

    @property
    def shortest_pause(self) -> float:
        """Seconds between polls that are short beside the wait for a confirmation."""
        return min(self._delay / 8, SLOW_LINK_PAUSE, self.longest_pause)

    @property
    def longest_pause(self) -> float:
        """Seconds for which the links stay busy without a poll."""
        return BUFFERED_BYTES / self._rate

    def confirm(self, size: int, sent: float, now: float, surplus: int = 0) -> None:
        """Learn from a message's round trip. `surplus` is by how many bytes the rank has received more than sent."""
        self._confirmed_bytes += size
        self._busy_seconds += now - max(sent, self._last_confirmed)
        self._last_confirmed = now
        # A rate limiter lets a first burst through at full speed, so the rate counts only after a while.
        self._rate = self._confirmed_bytes / max(self._busy_seconds, MESSAGE_SECONDS)
        fitting = int(self._rate * MESSAGE_SECONDS)
        # Asking the receiver first pays only for much larger messages.
        self.message_size = min(fitting, LARGE_MESSAGE) if fitting > 4 * SMALL_MESSAGE else SMALL_MESSAGE

        delay = max(now - sent, 1e-6)
        self._delay += (delay - self._delay) / 8
        # The busiest receiver's confirmations wait behind all that is queued for it. Held to the same target
        # as the others, it would send ever less, and they would all end up waiting for it.
        target = TARGET_DELAY * (1 + min(max(surplus, 0) / self.window, 1))
        # Over one window of confirmations this scales it by target / delay, but at most to half or double.
        change = min(max(target / delay - 1, -0.5), 1)
        if -0.5 < change < 1:
            change *= _DAMPING
        self.window = min(max(self.window + change * size, self.message_size), largest_window(self.message_size))
