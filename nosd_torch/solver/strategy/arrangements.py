"""The short runs that open the race among a cluster's arrangements of local spins."""

from collections.abc import Callable, Generator
from itertools import chain

from nosd_torch.ansatz.start import broken_centres
from nosd_torch.solver.policies.race import Lag
from nosd_torch.solver.strategy.candidates import Candidate, ranked
from nosd_torch.solver.strategy.journal import Journal
from nosd_torch.solver.strategy.race import Race, Runner
from nosd_torch.solver.strategy.sectors import candidate_around
from nosd_torch.solver.strategy.task import Task
from nosd_torch.system.meanfield.survey import Solution


def close_arrangements(task: Task) -> list[Solution]:
    """The survey's first arrangements, as far as they may hold the lowest state."""
    if task.options.arrangement or not broken_centres(task.ham):
        return []
    survey = task.ham.survey
    highest = survey.lowest.energy + task.policies.race.window
    return [x for x in survey.arrangements if x.energy < highest]


def open_race(
    first: Candidate, journal: Journal, may_go_on: Callable[[], bool]
) -> Generator[str, None, tuple[Candidate, Race | None]]:
    """Give each close arrangement a candidate in the sector of `first`, the best start so far.

    That one has met the first arrangement, or is its candidate. This yields a line for the progress
    bar after each step, and returns the lowest candidate. All ranks must call it together.
    """
    task = first.task
    solutions = close_arrangements(task)
    if len(solutions) < 2:
        return first, None
    numbers = {first: None if first.start == "the mean field" else 1}
    for number, x in enumerate(solutions[1:], 2):
        start = f"arrangement {number} of the local spins"
        if made := candidate_around(task, first.psi.projector, [x.determinant], start):
            numbers[made] = number
    policy = task.policies.sector
    rounds = policy.rounds[: max(policy.full_rounds, first.rounds_begun)]
    is_cut = False
    for count, round_ in enumerate(rounds, 1):
        steps = chain(*(x.steps(round_) for x in numbers if x.rounds_begun < count))
        while not (is_cut := is_cut or not may_go_on()) and next(steps, None):
            yield f"comparing arrangements of the local spins, round {count}"
    leader = first if is_cut else ranked(list(numbers))[0]
    race = Race(Runner(numbers[leader], leader.psi), [])
    for rival in (x for x in numbers if x is not leader):
        mean_fields = [solutions[(numbers[x] or 1) - 1].energy for x in (rival, leader)]
        lag = Lag(mean_fields[0] - mean_fields[1], task.policies.race.window)
        if not is_cut:
            reach = task.policies.race.reach * max(rival.score.gain, leader.score.gain)
            lag = Lag(rival.score.energy - leader.score.energy, reach)
        if not task.policies.race.drops_out(lag).action:
            race.rivals.append(Runner(numbers[rival], rival.psi, lag))
    verb = "had to go on before it had compared all" if is_cut else "compared"
    journal.note_choice(
        "arrangements",
        f"{verb} {len(solutions)} arrangements of the local spins; {len(race.rivals)} of the "
        "others may end lower",
    )
    return leader, race
