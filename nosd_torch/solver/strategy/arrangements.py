"""Choose among a cluster's arrangements of local spins.

The steps never turn one arrangement into another, and the mean field ranks them unreliably. So each
gets a candidate in the sector that has won the search.
"""

from collections.abc import Callable, Generator
from itertools import chain

from nosd_torch.ansatz.start import spin_arrangements
from nosd_torch.solver.strategy.candidates import Candidate, ranked
from nosd_torch.solver.strategy.journal import Journal
from nosd_torch.solver.strategy.sectors import candidate_around


def best_arrangement(
    leader: Candidate, journal: Journal, may_go_on: Callable[[], bool]
) -> Generator[str, None, Candidate]:
    """The leader, unless the candidate of a further arrangement ends clearly lower in its sector.

    The leader is the best start so far, and has met the first arrangement or is its candidate.
    This yields a line for the progress bar after each step. All ranks must call it together.
    """
    task = leader.task
    policy = task.policies.sector
    further = spin_arrangements(task.ham)[1:]
    if not further:
        return leader
    found = f"{1 + len(further)} arrangements of the local spins"
    start = "another arrangement of the local spins"
    made = (candidate_around(task, leader.psi.projector, [x], start) for x in further)
    candidates = [leader, *filter(None, made)]
    rounds = policy.rounds[: max(policy.full_rounds, leader.rounds_begun)]
    for number, round_ in enumerate(rounds, 1):
        steps = chain(*(x.steps(round_) for x in candidates if x.rounds_begun < number))
        while may_go_on():
            if next(steps, None) is None:
                break
            yield f"comparing arrangements of the local spins, round {number}"
        else:
            journal.note_choice("sector", f"had to go on before it had compared all {found}")
            return leader
    lowest = ranked(candidates)[0]
    winner = leader if policy.is_close_arrangement(leader.score, lowest.score) else lowest
    n_close = sum(policy.is_close_arrangement(x.score, winner.score) for x in candidates) - 1
    verdict = f"{n_close} of the others may end lower" if n_close else "one is clearly the lowest"
    journal.note_choice("sector", f"compared {found}; {verdict}")
    return winner
