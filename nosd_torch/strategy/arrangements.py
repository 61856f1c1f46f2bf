"""Choose among a cluster's arrangements of local spins.

The steps never turn one arrangement into another, and the mean field ranks them unreliably. So each
gets a candidate in the sector that has won the search.
"""

import math
from collections.abc import Callable, Generator
from itertools import zip_longest

from nosd_torch.ansatz.start import spin_arrangements
from nosd_torch.strategy.candidates import Candidate, ranked
from nosd_torch.strategy.journal import Journal
from nosd_torch.strategy.sectors import candidate_around


def best_arrangement(
    leader: Candidate, journal: Journal, may_go_on: Callable[[], bool]
) -> Generator[str, None, Candidate]:
    """The lowest of `leader` and of a candidate for each further arrangement, in its sector.

    The leader is the best start so far, and has met the first arrangement or is its candidate.
    This yields a line for the progress bar after each turn. All ranks must call it together.
    """
    task = leader.task
    policy = task.policies.sector
    further = spin_arrangements(task.ham)[1:]
    if not further:
        return leader
    found = f"{1 + len(further)} arrangements of the local spins"
    start = "another arrangement of the local spins"
    made = (candidate_around(task, leader.psi.projector, [x], start) for x in further)
    remaining = [leader, *filter(None, made)]
    lead = math.inf
    for number, round_ in enumerate(policy.rounds, 1):
        # The candidates step in turn, so that a comparison which is cut short is still fair.
        turns = zip_longest(*(x.steps(round_) for x in remaining if x.rounds_begun < number))
        while may_go_on():
            if next(turns, None) is None:
                break
            yield f"comparing arrangements of the local spins, round {number}"
        else:
            journal.note_choice("sector", f"had to go on before it had compared all {found}")
            return next(iter(ranked(remaining)), leader)
        if number >= max(policy.full_rounds, leader.rounds_begun):
            best, *rivals = ranked(remaining)
            lags = {x: x.score.energy - best.score.energy for x in rivals}
            lead = min(lags.values(), default=lead)
            remaining = [best, *(x for x in rivals if lags[x] < policy.arrangement_lag)]
            if len(remaining) == 1:
                break
    journal.note_choice("sector", f"compared {found}; the best start led by {1e3 * lead:.1f} mHa")
    return ranked(remaining)[0]
