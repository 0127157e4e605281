"""The time that a call may take, and a sign of life while it takes long."""

from __future__ import annotations

import logging
import math
import time

from lpvc.base._progress import Advance

# A user who has seen nothing for this many seconds starts to suspect a hang.
_SILENCE = 60.0
# The search gets this share of a time limit. The rest is for refining its winner on all samples.
_SEARCH_SHARE = 0.75
# Multiply-adds a second in a large product of matrices. One core does about so many, or a few times more.
_RATE = 1e10


class Clock:
    """`was_hit` says whether the limit has stopped anything. Unless a bar is `shown`, the progress goes to the log."""

    def __init__(self, limit: float | None, advance: Advance, shown: bool) -> None:
        self.limit, self.was_hit, self._advance = limit or math.inf, False, advance
        self._start, self._next_entry = time.monotonic(), math.inf if shown else _SILENCE

    def _is_past(self, seconds: float) -> bool:
        is_past = time.monotonic() - self._start > seconds
        self.was_hit |= is_past
        return is_past

    def ends_search(self, work: float = 0) -> bool:
        """Whether the time is up, or would be after so many multiply-adds that cannot be interrupted."""
        return self._is_past(_SEARCH_SHARE * self.limit - work / _RATE)

    def ends_call(self, work: float = 0) -> bool:
        return self._is_past(self.limit - work / _RATE)

    def left(self) -> float | None:
        """The seconds that a call within this one may take. Some are left for as long as the search has not ended."""
        return self.limit - (time.monotonic() - self._start) if math.isfinite(self.limit) else None

    def tick(self, label: str) -> None:
        self._advance(1, label)
        if (seconds := time.monotonic() - self._start) > self._next_entry:
            self._next_entry = seconds + _SILENCE
            hint = "" if math.isfinite(self.limit) else ". time_limit bounds the wait"
            logging.getLogger("lpvc").warning("lpvc has run for %.0f s, and is %s%s", seconds, label, hint)
