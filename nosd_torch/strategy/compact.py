"""The state that is exported: unrestricted, and within a budget of written-out determinants."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import torch

from nosd_torch.ansatz.edit import copied, particle_hole, shrink
from nosd_torch.ansatz.lowdin import lowdin_expansion, lowdin_size, without_rotations
from nosd_torch.ansatz.projector import Projector
from nosd_torch.ansatz.sector import Sector
from nosd_torch.ansatz.slater_sum import SlaterSum, unit_form
from nosd_torch.errors import InputError, option, warn
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian, for_holes
from nosd_torch.observables.energy import energy
from nosd_torch.observables.evaluator import check_fit
from nosd_torch.observables.operators import overlap
from nosd_torch.optim.lbfgs import LBFGS
from nosd_torch.optim.overlap_fit import fit_overlap
from nosd_torch.optim.roots import mixed_roots
from nosd_torch.optim.split import split
from nosd_torch.strategy.size import pair_cost, wants_single

logger = logging.getLogger(__name__)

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

_TIE_DIGITS = 6
"""Among candidates that agree to this many decimals, the one with the most symmetry is chosen."""


class Compact(NamedTuple):
    """A state that is ready for export.

    Attributes:
        state: The state, which has no spin rotations in its projector.
        energy: Its variational energy in hartree.
        loss: How far that lies above the energy of the original state, in hartree.
    """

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
    kept = replace(kept, sector=Sector() if kept.n_images == 1 else Sector(form="partial"))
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
    """A candidate with its optimizer. `floor` is the energy of the original state."""

    def __init__(self, psi: SlaterSum, ham: Hamiltonian, floor: float) -> None:
        self.optimizer = LBFGS(psi, ham, mixed_precision=wants_single(psi))
        self.floor = floor
        self.cost = pair_cost(psi, ham, psi.n_dets)
        self.energy = float(energy(psi, ham))

    def run(self, steps: int) -> "_Fit":
        """Take steps, but none below the floor, where an excited state would only collapse."""
        for _ in range(steps):
            if self.energy > self.floor:
                self.energy = self.optimizer.step()
        return self


def _fitted(psi: SlaterSum, ham: Hamiltonian, budget: int, floor: float) -> SlaterSum:
    """The lowest state found with at most `budget` determinants written out.

    A fit that reaches the original's energy as another state is made again by the overlap fit.
    """
    source = psi
    if psi.projector.rotates_spin:
        size = max(1, budget // without_rotations(psi).n_images)
        source = lowdin_expansion(shrink(psi, min(size, psi.n_dets)), FIT_SURPLUS * size)
    fits: list[_Fit] = []
    for candidate in _candidates(source, budget):
        size = budget // candidate.n_images
        if fits and pair_cost(candidate, ham, size) > EXPENSIVE_STEP:
            break
        split(candidate, ham, size, seed=0)
        fits.append(_Fit(candidate, ham, floor).run(SCREENING_STEPS))
    best = min(fits, key=lambda fit: round(max(fit.energy, floor), _TIE_DIGITS))
    best.run(SCREENING_STEPS if best.cost > EXPENSIVE_STEP else FINAL_STEPS)
    found = best.optimizer.psi
    if best.energy <= floor and abs(overlap(found, source)) ** 2 < SAME_STATE:
        candidates = islice(_candidates(source, budget), len(fits))
        copies = (fit_overlap(x, source, FINAL_STEPS) for x in candidates)
        found = max(copies, key=lambda x: round(abs(overlap(x, source)), _TIE_DIGITS))
    return mixed_roots([found], ham)[0]


def _fit(psi: SlaterSum, ham: Hamiltonian, budget: int, original: float) -> Compact:
    """A fit with its energy. Above half filling it is made for the holes, which are fewer."""
    if ham.n_orbitals < sum(ham.n_electrons) < 2 * ham.n_orbitals:
        state = particle_hole(_fitted(particle_hole(psi), for_holes(ham), budget, original))
    else:
        state = _fitted(copied(psi), ham, budget, original)
    value = float(energy(state, ham))
    logger.info("A fit of %d determinants loses %.3f mHa.", budget, 1e3 * (value - original))
    return Compact(state, value, value - original)


def _lossless_size(psi: SlaterSum) -> int:
    """The number of unrestricted determinants that hold the state without loss, at most."""
    if psi.projector.rotates_spin:
        return lowdin_size(psi) * without_rotations(psi).n_images
    return psi.n_dets * psi.n_images


def _check(max_dets: int | None, max_loss: float | None) -> None:
    if max_dets is not None and max_dets < 1:
        raise InputError(f"{option('max_dets')} must be at least 1, not {max_dets}.")
    if max_loss is not None and not 0 <= max_loss < math.inf:
        raise InputError(f"{option('max_loss')} must be an energy of zero or more, not {max_loss}.")


def _warn_of_loss(found: Compact, lossless_size: int) -> None:
    warn(
        f"The exported state has {found.n_written_out} determinants and the energy "
        f"{found.energy:.8f} Ha, which loses {1e3 * found.loss:.3f} mHa. Set that with "
        f"{option('max_loss')} or {option('max_dets')}; {lossless_size} determinants lose nothing."
    )


@torch.no_grad()
def compact(
    psi: SlaterSum, ham: Hamiltonian, *, max_dets: int | None = None, max_loss: float | None = None
) -> Compact:
    """Make a state ready for export: without spin rotations, and short when it is written out.

    A state that is within the limits is kept as it is, and a spin-projected one is written out
    without loss by Löwdin's expansion if that is short. Otherwise the state is cut down and
    optimised again, under whichever factors of its projector give the lowest energy. If neither
    limit is given, such a fit has 1024 determinants, and a warning gives its loss.

    Args:
        psi: The state. It is not changed.
        ham: Its Hamiltonian.
        max_dets: The largest number of determinants, with all symmetry images counted.
        max_loss: The energy in hartree that may be lost. The fit doubles in size until it loses no
            more, or until it reaches `max_dets`.

    Returns:
        A named tuple of the new `state`, its variational `energy` and the `loss`, both in hartree.
        Its property `n_written_out` counts the determinants with all their images.

    Examples:
        >>> found = nosd.compact(psi, ham, max_dets=1)
        >>> found.n_written_out, round(found.loss, 2)
        (1, 0.02)
    """
    check_fit(psi, ham)
    _check(max_dets, max_loss)
    original = float(energy(psi, ham))
    rotates = psi.projector.rotates_spin
    whole = _lossless_size(psi)
    limit = max_dets or math.inf
    budget = max_dets if max_dets and max_loss is None else int(min(limit, FIT_SIZE))
    short = whole <= limit and (not rotates or whole <= LOSSLESS_SIZE or max_loss == 0)
    while budget < whole and not short:
        found = _fit(psi, ham, budget, original)
        if max_loss is None:
            if max_dets is None:
                _warn_of_loss(found, whole)
            return found
        if found.loss <= max_loss:
            return found
        if budget == limit:
            _warn_of_loss(found, whole)
            return found
        budget = int(min(limit, 2 * budget))
    return Compact(lowdin_expansion(psi) if rotates else copied(psi), original, 0.0)
