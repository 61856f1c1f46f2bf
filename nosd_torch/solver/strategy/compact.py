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
from nosd_torch.observables.energy import energy
from nosd_torch.observables.holes import has_fewer_holes, with_fewer_particles
from nosd_torch.observables.operators import overlap, spin_square
from nosd_torch.optim.overlap_fit import fit_overlap
from nosd_torch.optim.roots import mixed_roots
from nosd_torch.optim.split import split
from nosd_torch.solver.strategy.bounded_fit import Fit, bounded_fit
from nosd_torch.solver.strategy.size import pair_cost
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian

logger = logging.getLogger(__name__)

LOSSLESS_SIZE = 4096
"""Up to this many determinants, a spin-projected state is written out without loss by default.
QMC codes manage few more."""

FIT_SIZE = 1024
"""A fit that was given no limit grows to at most this many written-out determinants."""

FIT_SURPLUS = 4
"""A fit picks its determinants from this many times as many."""

SCREENING_STEPS = 25
"""Every start takes this many steps. The best takes as many again if they are expensive."""

FINAL_STEPS = 150
"""The best start takes this many further steps if they are cheap."""

EXPENSIVE_STEP = 2e10
"""A step of this cost takes about a quarter of a second. No further start above it is tried."""

SAME_STATE = 0.98
"""A fit as low as the original, but of less fidelity, has slipped towards a lower state."""

_TIE_DIGITS = 6
"""Among starts that agree to this many decimals, the one with the most symmetry is chosen."""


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


def _starts(source: SlaterSum, budget: int) -> Iterator[SlaterSum]:
    """States within the budget, with ever fewer images and so ever more determinants."""
    while True:
        size = budget // source.n_images
        source = shrink(source, min(source.n_dets, FIT_SURPLUS * max(1, size)))
        if size:
            yield shrink(source, min(size, source.n_dets))
        if source.n_images == 1:
            return
        source = _without_one_factor(source)


def _thorough_fit(psi: SlaterSum, ham: Hamiltonian, budget: int, original: float) -> SlaterSum:
    """The lowest state found with at most `budget` determinants written out.

    A fit that reaches the original's energy as another state is made again by the overlap fit.
    """
    source = psi
    if psi.projector.rotates_spin:
        size = max(1, budget // without_rotations(psi).n_images)
        source = lowdin_expansion(shrink(psi, min(size, psi.n_dets)), FIT_SURPLUS * size)
    fits: list[Fit] = []
    for start in _starts(source, budget):
        size = budget // start.n_images
        if fits and pair_cost(start, ham, size) > EXPENSIVE_STEP:
            break
        split(start, ham, size, seed=0)
        fits.append(Fit(start, ham, original).run(SCREENING_STEPS))
    best = min(fits, key=lambda fit: round(max(fit.energy, original), _TIE_DIGITS))
    found = best.psi
    expensive = pair_cost(found, ham, found.n_dets) > EXPENSIVE_STEP
    best.run(SCREENING_STEPS if expensive else FINAL_STEPS)
    if best.energy <= original and abs(overlap(found, source)) ** 2 < SAME_STATE:
        starts = islice(_starts(source, budget), len(fits))
        copies = (fit_overlap(x, source, FINAL_STEPS) for x in starts)
        found = max(copies, key=lambda x: round(abs(overlap(x, source)), _TIE_DIGITS))
    return found


def _measured(fit: SlaterSum, ham: Hamiltonian, original: float) -> Compact:
    """A fit, normalised, with its energy."""
    value = float(energy(fit, ham))
    found = Compact(mixed_roots([fit], ham)[0], value, value - original)
    logger.info("A fit of %d determinants loses %.3f mHa.", found.n_written_out, 1e3 * found.loss)
    return found


def _default_fit(psi: SlaterSum, ham: Hamiltonian, original: float) -> Compact:
    """The fit of bounded work. It keeps every determinant of `psi` if a QMC code can bear that."""
    images = without_rotations(psi).n_images
    least = max(1, min(psi.n_dets, LOSSLESS_SIZE // images))
    sizes = range(least, max(least, FIT_SIZE // images) + 1)
    return _measured(bounded_fit(psi, ham, sizes, original), ham, original)


def _fit_within(
    psi: SlaterSum, ham: Hamiltonian, original: float, budget: int, enough: float
) -> Compact:
    """The best fit of at most `budget` determinants, or the first that loses at most `enough`."""
    found = []
    size = budget // without_rotations(psi).n_images if psi.projector.rotates_spin else 0
    if size >= psi.n_dets:
        sizes = range(psi.n_dets, size + 1)
        found.append(_measured(bounded_fit(psi, ham, sizes, original), ham, original))
    if not found or found[0].loss > enough:
        found.append(_measured(_thorough_fit(psi, ham, budget, original), ham, original))
    return min(found, key=lambda x: x.loss)


def _fit(
    psi: SlaterSum, ham: Hamiltonian, original: float, max_dets: int | None, max_loss: float | None
) -> Compact | None:
    """A fit within the limits, or None if it would be no shorter than the lossless form."""
    if max_loss is None:
        if max_dets is None:
            return _default_fit(psi, ham, original)
        return _fit_within(psi, ham, original, max_dets, 0.0)
    limit = max_dets or math.inf
    budget = int(min(limit, FIT_SIZE))
    while budget < _lossless_size(psi):
        found = _fit_within(psi, ham, original, budget, max_loss)
        if found.loss <= max_loss or budget == limit:
            return found
        budget = int(min(limit, 2 * budget))
    return None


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
        f"{found.energy:.8f} Ha, which loses {1e3 * found.loss:.3f} mHa. Its spin is not "
        f"pure: <S^2> = {spin_square(found.state):.2f}. Set the size with "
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
    limit is given, the fit takes a fixed amount of work, at most 20 s on one core, and a
    warning gives its loss. A fitted state is not of pure spin.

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
    work, work_ham = with_fewer_particles(psi, ham)
    _check(max_dets, max_loss)
    original = float(energy(work, work_ham))
    rotates = psi.projector.rotates_spin
    whole = _lossless_size(psi)
    wanted = max_loss == 0 or (max_loss is None and max_dets is not None)
    lossless = whole <= (max_dets or math.inf) and (wanted or not rotates or whole <= LOSSLESS_SIZE)
    found = None if lossless else _fit(work, work_ham, original, max_dets, max_loss)
    if found is None:
        return Compact(lowdin_expansion(psi) if rotates else copied(psi), original, 0.0)
    unlimited = max_dets is None and max_loss is None
    if unlimited or (max_loss is not None and found.loss > max_loss):
        _warn_of_loss(found, whole)
    return found._replace(state=particle_hole(found.state)) if has_fewer_holes(psi) else found
