"""The time limit of a search."""

from __future__ import annotations

import time


class TimeUp(Exception):
    """The search stops, and hands over what it has."""


class Clock:
    """It counts processor time, so a busy machine does not change a verdict."""

    def __init__(self, seconds: float) -> None:
        self.end = time.process_time() + seconds

    def left(self) -> float:
        """The seconds that remain. Raises TimeUp if there are none."""
        if (seconds := self.end - time.process_time()) <= 0:
            raise TimeUp
        return seconds
