"""What a policy returns, and what it may know of the optimisation so far."""

from enum import Enum, auto
from typing import Generic, NamedTuple, TypeVar

_Action = TypeVar("_Action")


class Decision(NamedTuple, Generic[_Action]):
    """What to do, and a phrase for the log that says so and why, with the run as its subject."""

    action: _Action
    reason: str


class Outlook(Enum):
    """How the optimisation of one state stands after a step."""

    GAINING = auto()  # further steps at this size are worth their time
    SLOWED = auto()  # they gain little, but the size stays
    GROWING = auto()  # they gain little, and the next step begins with more determinants
    CONVERGED = auto()  # nothing is left to try
