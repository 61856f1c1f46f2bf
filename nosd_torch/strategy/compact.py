"""The state that is handed over: unrestricted, and within a budget of written-out determinants."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import torch

from nosd_torch.ansatz.edit import copied, shrink
from nosd_torch.ansatz.lowdin import lowdin_expansion, lowdin_size, without_rotations
from nosd_torch.ansatz.projector import Projector
from nosd_torch.ansatz.slater_sum import SlaterSum, unit_form
from nosd_torch.errors import InputError, warn
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.observables.energy import energy
from nosd_torch.observables.evaluator import check_fit
from nosd_torch.observables.operators import overlap
from nosd_torch.optim.lbfgs import LBFGS
from nosd_torch.optim.overlap_fit import fit_overlap
from nosd_torch.optim.roots import mixed_roots
from nosd_torch.optim.split import split
from nosd_torch.strategy.options import Effort, Problem
from nosd_torch.strategy.size import pair_cost, wants_single
from nosd_torch.strategy.task import Task

LOSSLESS_SIZE = 4096
"""Up to this many determinants, a spin-projected state is written out without loss by default.
QMC codes manage few more."""

FIT_SIZE = 1024
"""The number of written-out determinants in a fit that was given no limit."""

FIT_SURPLUS = 4
"""A fit picks its determinants from this many times as many."""

SCREENING_STEPS = 25
"""Every candidate takes this many steps. The best takes as many again if they are expensive."""

FINAL_STEPS = 150
"""The best candidate takes this many further steps if they are cheap."""

EXPENSIVE_STEP = 2e10
"""A step of this cost takes about a quarter of a second. No further candidate above it is tried."""

SAME_STATE = 0.98
"""A fit as low as the original, but of less fidelity, has slipped towards a lower state."""


class Compact(NamedTuple):
    """A state to hand over, its variational energy, and what that lies above the original's."""

    state: SlaterSum
    energy: float
    loss: float

    @property
    def n_written_out(self) -> int:
        """The number of determinants, with all images."""
        return self.state.n_dets * self.state.n_images


def _without_one_factor(psi: SlaterSum) -> SlaterSum:
    """The same state with one factor of its projector written out. Conjugation goes last."""
    own = psi.projector
    none = Projector.identity(psi.n_orbitals)
    if own.orders:  # the last generator maps the group of the others onto itself
        head, last = (
            {name: getattr(own, name)[part] for name in ("generators", "orders", "characters")}
            for part in (slice(-1), slice(-1, None))
        )
        kept, written = replace(own, **head), replace(none, **last)
    elif own.flip:
        kept, written = replace(own, flip=0), replace(none, flip=own.flip)
    else:
        kept, written = none, own
    coeffs, dets = unit_form(psi)
    kept = replace(kept, label=none.label if kept.n_images == 1 else "partly projected")
    return SlaterSum(written.image_coeffs(coeffs), written.images(dets), kept, real=psi.real)


def _candidates(source: SlaterSum, budget: int) -> Iterator[SlaterSum]:
    """States within the budget, with ever fewer images and so ever more determinants."""
    while True:
        size = budget // source.n_images
        source = shrink(source, min(source.n_dets, FIT_SURPLUS * max(1, size)))
        if size:
            yield shrink(source, min(size, source.n_dets))
        if source.n_images == 1:
            return
        source = _without_one_factor(source)


class _Fit:
    """A candidate with its optimizer."""

    def __init__(self, psi: SlaterSum, ham: Hamiltonian, floor: float) -> None:
        self.optimizer, self.floor = LBFGS(psi, ham, mixed_precision=wants_single(psi)), floor
        self.cost, self.energy = pair_cost(psi, ham, psi.n_dets), float(energy(psi, ham))

    def run(self, steps: int) -> "_Fit":
        """It stops at the original's energy: below that, an excited state would only collapse."""
        for _ in range(steps):
            if self.energy > self.floor:
                self.energy = self.optimizer.step()
        return self


def _fitted(psi: SlaterSum, ham: Hamiltonian, budget: int, floor: float) -> SlaterSum:
    """A fit that reaches the original's energy as another state is made again, by its overlap."""
    task = Task(ham, Problem(), Effort(), psi.coeffs.device)
    source = task.convert(psi)
    fits: list[_Fit] = []
    if psi.projector.rotates_spin:
        size = max(1, budget // without_rotations(psi).n_images)
        source = lowdin_expansion(shrink(source, min(size, psi.n_dets)), FIT_SURPLUS * size)
    for candidate in _candidates(source, budget):
        size = budget // candidate.n_images
        if fits and pair_cost(candidate, task.work, size) > EXPENSIVE_STEP:
            break
        split(candidate, task.work, size, seed=0)
        fits.append(_Fit(candidate, task.work, floor).run(SCREENING_STEPS))
    best = min(fits, key=lambda fit: round(max(fit.energy, floor), 6))
    best.run(SCREENING_STEPS if best.cost > EXPENSIVE_STEP else FINAL_STEPS)
    found = best.optimizer.psi
    if best.energy <= floor and abs(overlap(found, source)) ** 2 < SAME_STATE:
        copies = (
            fit_overlap(x, source, FINAL_STEPS)
            for x in islice(_candidates(source, budget), len(fits))
        )
        found = max(copies, key=lambda x: round(abs(overlap(x, source)), 6))
    return task.convert(mixed_roots([found], task.work)[0])


def _check(max_dets: int | None, max_loss: float | None) -> None:
    if max_dets is not None and max_dets < 1:
        raise InputError(f"--max-dets must be at least 1, not {max_dets}.")
    if max_loss is not None and not 0 <= max_loss < math.inf:
        raise InputError(f"--max-loss must be an energy of zero or more, not {max_loss}.")


@torch.no_grad()
def compact(
    psi: SlaterSum, ham: Hamiltonian, *, max_dets: int | None = None, max_loss: float | None = None
) -> Compact:
    """The best state found without spin rotations and with at most `max_dets` written out.

    A state that fits is kept as it is, and a spin-projected one is written out exactly if that is
    short. Otherwise the state is cut down and optimised again, under whichever part of its
    projector gives the lowest energy. With `max_loss`, in hartree, that fit doubles in size until
    it loses no more. With neither, a fit has 1024 determinants and a warning gives its loss.
    """
    check_fit(psi, ham)
    _check(max_dets, max_loss)
    rotates, original = psi.projector.rotates_spin, float(energy(psi, ham))
    whole = (
        lowdin_size(psi) * without_rotations(psi).n_images if rotates else psi.n_dets * psi.n_images
    )
    limit = max_dets or math.inf
    budget = max_dets if max_dets and max_loss is None else int(min(limit, FIT_SIZE))
    short = whole <= limit and (not rotates or whole <= LOSSLESS_SIZE or max_loss == 0)
    while budget < whole and not short:
        state = _fitted(psi, ham, budget, original)
        value = float(energy(state, ham))
        found = Compact(state, value, value - original)
        met = max_loss is not None and found.loss <= max_loss
        last = met or max_loss is None or budget == limit
        if last and not met and (max_dets is None) == (max_loss is None):
            warn(
                f"The state handed over has {found.n_written_out} determinants and the energy "
                f"{value:.8f} Ha, which loses {1e3 * found.loss:.3f} mHa. Set that with --max-loss "
                f"or --max-dets (max_loss=, max_dets=); {whole} determinants lose nothing."
            )
        if last:
            return found
        budget = int(min(limit, 2 * budget))
    return Compact(lowdin_expansion(psi) if rotates else copied(psi), original, 0.0)
