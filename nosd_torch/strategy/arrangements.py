"""Choose among a cluster's arrangements of local spins.

The steps never turn one arrangement into another, and the mean field ranks them unreliably. So each
gets a candidate in the sector that has won the search.
"""

from collections.abc import Callable, Generator

from nosd_torch.ansatz.start import spin_arrangements
from nosd_torch.strategy.candidates import Candidate, ranked
from nosd_torch.strategy.journal import Journal
from nosd_torch.strategy.sectors import candidate_around


def best_arrangement(
    winner: Candidate, journal: Journal, may_go_on: Callable[[], bool]
) -> Generator[str, None, Candidate]:
    """The lowest of `winner`, which stands for the first arrangement, and the others' candidates.

    It yields a line for the progress bar after each step. All ranks must call this together.
    """
    task = winner.task
    policy = task.policies.sector
    solutions = spin_arrangements(task.ham)
    made = (candidate_around(task, winner.psi.projector, [x]) for x in solutions[1:])
    remaining = [winner, *filter(None, made)]
    if len(remaining) == 1:
        return winner
    found = f"{len(solutions)} arrangements of the local spins"
    for number, round_ in enumerate(policy.rounds, 1):
        for candidate in remaining:
            for _ in candidate.steps(round_) if candidate.rounds_begun < number else ():
                yield f"comparing arrangements of the local spins, round {number}"
                if not may_go_on():
                    journal.note_choice("sector", f"had no time to compare all {found}")
                    return ranked(remaining)[0]
        if number >= max(policy.full_rounds, winner.rounds_begun):
            best, *rivals = ranked(remaining)
            lags = [x.score.energy - best.score.energy for x in rivals]
            close = [x for x, lag in zip(rivals, lags, strict=True) if lag < policy.arrangement_lag]
            remaining = [best, *close]
            if not close:
                break
    journal.note_choice(
        "sector", f"takes the lowest of {found}, which led the next by {1e3 * lags[0]:.1f} mHa"
    )
    return best
