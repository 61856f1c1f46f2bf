"""Short trials in several sectors, of which those that clearly lose drop out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from nosd_torch.ansatz.edit import copied, share_parameters
from nosd_torch.ansatz.projector import Projector
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.observables.energy import energy
from nosd_torch.observables.operators import spin_square
from nosd_torch.observables.term import term_symbol
from nosd_torch.optim.lbfgs import LBFGS
from nosd_torch.optim.split import split
from nosd_torch.strategy.constants import MANY_IMAGES, ROUNDS, Round
from nosd_torch.strategy.projection import stairs
from nosd_torch.strategy.task import Task


class Trial(NamedTuple):
    """Where a short run in one sector ended. Its energy is an upper bound, without any penalty."""

    sector: str
    term: str
    energy: float
    n_dets: int


class Runner:
    """One sector's trial. `energy` includes the task's spin penalty."""

    def __init__(self, task: Task, psi: SlaterSum, start: str = "") -> None:
        """`start` names the centres of its determinants, where there was a choice."""
        self.task, self.psi, self.start = task, psi, start
        work = copied(psi, stairs(task, psi)[0])
        self.optimizer = LBFGS(share_parameters(work, psi), task.work)
        self.energy = float("inf")
        self.pace = 0.0  # what the last third of the last round gained
        self.gain = 0.0  # what the whole round gained: about as much as is still missing

    def run(self, stage: Round) -> None:
        """Grow to the round's size, and take its steps."""
        task, size = self.task, trial_size(stage, self.psi.projector)
        if size > self.psi.n_dets:
            work = split(self.optimizer.psi, task.work, size, seed=task.effort.seed)
            self.optimizer = LBFGS(work, task.work)
            share_parameters(self.psi, work)
        curve = [self.optimizer.step()]
        while len(curve) < stage.steps and (len(curve) < 6 or curve[-6] - curve[-1] > 1e-7):
            curve.append(self.optimizer.step())
        self.pace = curve[-1 - len(curve) // 3] - curve[-1]
        self.gain = self.energy - curve[-1] if self.energy < float("inf") else self.pace
        self.energy = curve[-1]

    @torch.no_grad()
    def trial(self) -> Trial:
        """The record for the summary."""
        task, psi = self.task, self.psi
        term = term_symbol(task.convert(psi), task.ham, spin_square(psi))
        return Trial(psi.projector.label, term, float(energy(psi, task.plain)), psi.n_dets)


def trial_size(stage: Round, projector: Projector) -> int:
    """The number of determinants in a round."""
    return stage.n_dets // (2 if projector.n_images > MANY_IMAGES or projector.rotates_spin else 1)


def clearly_behind(lag: float, pace: float, correlation: float, stage: Round) -> bool:
    """Whether neither its own pace nor the correlation still missing can close a trial's lag."""
    return lag > 3 * pace + stage.doubt * correlation + 1e-6


def best_of_each_sector(runners: Sequence[Runner]) -> list[Runner]:
    """One runner for each sector, the lowest first."""
    best: dict[str, Runner] = {}
    for runner in sorted(runners, key=lambda runner: round(runner.energy, 7)):
        best.setdefault(runner.psi.projector.label, runner)
    return list(best.values())


def race(
    runners: Sequence[Runner],
    mean_field: float,
    settled: Callable[[list[Runner], int], bool],
    late: Callable[[], bool],
    mark: float = float("inf"),
) -> list[Runner]:
    """Those still in the race when it is `settled` after some round, or `late`; the lowest first.

    Trials also drop out if they clearly stay above `mark`.
    """
    alive = list(runners)
    for done, stage in enumerate(ROUNDS, 1):
        for runner in alive:
            if done == 1 or not late():
                runner.run(stage)
        alive.sort(key=lambda runner: round(runner.energy, 7))
        best = min([mark, *(runner.energy for runner in alive)])
        correlation = abs(mean_field - best)
        alive = [
            x for x in alive if not clearly_behind(x.energy - best, x.pace, correlation, stage)
        ]
        if not alive or late() or settled(alive, done):
            break
    return alive
