"""What the DHCPv6 client does about a delegation that the provider no longer routes.

Many providers' routers learn the route from the DHCPv6 messages that they relay, and lose it when they restart. A Renew
is often enough to bring it back, and some forget us so thoroughly that only a Solicit is answered.
"""

from clat.services.wan.dhcpv6_exchange import Exchange, ExchangeType

# Each step is given up after this many seconds without an answer.
_STEPS = (ExchangeType.RENEW, 5), (ExchangeType.CONFIRMING_REBIND, 5), (ExchangeType.SOLICIT, 40)
FIRST_PAUSE = 120  # After all steps, we rest this many seconds, and twice as long each further time.
LONGEST_PAUSE = 3600


class Recovery:
    def __init__(self) -> None:
        self.exchange: Exchange | None = None  # This is the last one that we started.
        self._step = 0
        self._pause = FIRST_PAUSE
        self._resume_at = 0.0

    def next_exchange(self, now: float) -> Exchange | None:
        """Returns None while we rest."""
        if now < self._resume_at:
            return None
        exchange_type, duration = _STEPS[self._step]
        self._step = (self._step + 1) % len(_STEPS)
        if self._step == 0:
            self._resume_at = now + duration + self._pause
            self._pause = min(2 * self._pause, LONGEST_PAUSE)
        self.exchange = Exchange(exchange_type, now, end=now + duration)
        return self.exchange
