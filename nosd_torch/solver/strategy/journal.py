"""What a run decided and why, and where its time went."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

_log = logging.getLogger("nosd_torch.decisions")


class Entry(NamedTuple):
    """One decision, made after `step` steps and `seconds` seconds of the run."""

    step: int
    seconds: float
    policy: str
    reason: str


@dataclass
class Journal:
    """The record of a run, over all its resumptions.

    Attributes:
        origin: The reading of `time.monotonic` from which seconds count.
        step: The steps so far. The run keeps it up to date.
        entries: Every decision.
        choices: The few decisions that change what kind of state the user gets.
        time_spent: Seconds by activity.
    """

    origin: float = field(default_factory=time.monotonic)
    step: int = 0
    entries: list[Entry] = field(default_factory=list)
    choices: list[str] = field(default_factory=list)
    time_spent: dict[str, float] = field(default_factory=dict)
    _activities: list[str] = field(default_factory=list, init=False)
    _last_reading: float = field(default=0.0, init=False)

    @property
    def seconds(self) -> float:
        """The time of the run so far."""
        return time.monotonic() - self.origin

    def note(self, policy: str, reason: str) -> None:
        """Keep a decision, and log it."""
        self.entries.append(Entry(self.step, self.seconds, policy, reason))
        _log.info("step %d, %.1f s, %s: the run %s", *self.entries[-1])

    def note_choice(self, policy: str, reason: str) -> None:
        """Keep a decision that the summary shows too."""
        self.note(policy, reason)
        self.choices.append(f"step {self.step}: {reason}" if self.step else reason)

    def _charge(self) -> None:
        now = time.monotonic()
        if self._activities:
            activity = self._activities[-1]
            self.time_spent[activity] = self.time_spent.get(activity, 0) + now - self._last_reading
        self._last_reading = now

    @contextmanager
    def timing(self, activity: str) -> Iterator[None]:
        """Charge the time in this block to an activity, less that of any blocks within it."""
        self._charge()
        self._activities.append(activity)
        try:
            yield
        finally:
            self._charge()
            self._activities.pop()
