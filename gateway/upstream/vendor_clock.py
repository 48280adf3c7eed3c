"""The vendor's clock, as the dates of its replies show it."""

import math
import time

from gateway import clock
from gateway.s3.dates import parse_date


class VendorClock:
    def __init__(self) -> None:
        self.date = ""  # of the last reply
        self._offset = -math.inf  # from `gateway.clock`

    def now(self) -> float:
        """Never ahead of the vendor, and after a prompt reply at most about a second behind."""
        return clock.now() + self._offset if math.isfinite(self._offset) else time.time()

    def set(self, date: str, asked: float) -> None:
        """For a reply whose head has just come, and whose call began at `asked`.

        The vendor dated it at some time between the two. So a reply that was slow to arrive says
        little, and does not set the clock back.
        """
        if date != self.date and (seconds := parse_date(date)) is not None:
            least, most = seconds - clock.now(), seconds + 1 - asked
            if not least <= self._offset <= most:
                self._offset = least
        self.date = date
