"""An unrestricted form of a spin-projected state, for a fixed amount of work.

There are two starts. One is the Löwdin expansion, cut to size, which suits a few open shells. The
other is the state's own determinants without their rotations, grown by splitting. That suits many
coupled open shells, whose Löwdin terms are very many and of similar weight.

The work is counted, not timed, so that the result is the same on a busy machine.
"""

import logging
from collections.abc import Iterator

from nosd_torch.ansatz.edit import copied, shrink
from nosd_torch.ansatz.lowdin import lowdin_expansion, without_rotations
from nosd_torch.ansatz.quadrature import spin_kept
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.observables.energy import energy
from nosd_torch.observables.operators import half_projected, norm_square
from nosd_torch.optim.lbfgs import LBFGS
from nosd_torch.optim.split import split
from nosd_torch.solver.strategy.size import pair_cost, step_cost, wants_single
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian

logger = logging.getLogger(__name__)

WORK = 2.5e11
"""The work of a whole export, in the unit of `kernels.elements.gradient_cost`. One core of a
modest CPU does it in 5 to 20 seconds."""

ENERGY_STEPS = 2
"""An energy in double precision costs as much as this many steps."""

OTHER_STEPS = 10
"""Making the starts and measuring the result cost as much as this many steps."""

PLANNED_STEPS = 20
"""The fit is the largest that can take this many steps. Determinants gain more than steps do."""

MOST_STEPS = 150
"""A fit whose steps are cheap takes this many."""

COMPARISON_STEPS = 4
"""Each start takes this many steps before the lower one goes on."""

HOPELESS = 4.0
"""A start that loses this many times as much as the other is not tried."""

LOWDIN_SURPLUS = 2
"""The determinants are picked from a Löwdin expansion with this many times as many."""

LEAST_FIDELITY = 0.9
"""A fit of less fidelity has slipped towards another state."""


class Fit:
    """A state with its optimizer. `original` is the energy of the state that is fitted."""

    def __init__(self, psi: SlaterSum, ham: Hamiltonian, original: float) -> None:
        self.psi = psi
        self.optimizer = LBFGS(psi, ham, mixed_precision=wants_single(psi))
        self.original = original
        self.energy = float(energy(psi, ham))

    def run(self, steps: int) -> "Fit":
        """Take steps, but none below that energy, where an excited state would only collapse."""
        for _ in range(steps):
            if self.energy > self.original:
                self.energy = self.optimizer.step()
        return self


def _has_lowest_spin(psi: SlaterSum) -> bool:
    """Whether a state is projected on S = |M|, so that no lower spin can mix into a fit."""
    twice_m = psi.n_electrons[0] - psi.n_electrons[1]
    return 2 * spin_kept(psi.projector.quadrature, twice_m) == abs(twice_m)


def _fidelity(fit: SlaterSum, psi: SlaterSum) -> float:
    """The fidelity with `psi` of a fit under its projector `without_rotations`.

    A short fit must contain higher spins, so for S = |M| only its component of that spin counts.
    """
    projected = copied(fit, psi.projector)
    left, right = half_projected(projected), half_projected(psi)
    overlap = right._replace(bra_coeffs=left.bra_coeffs, bras=left.bras).overlap()
    modulus = overlap.real if psi.projector.conjugate else abs(overlap)
    return modulus**2 / norm_square(psi) / norm_square(projected if _has_lowest_spin(psi) else fit)


def _starts(psi: SlaterSum, size: int) -> Iterator[SlaterSum]:
    """States of at most `size` determinants. Löwdin's needs room for more terms than `psi` has."""
    psi = shrink(psi, size) if size < psi.n_dets else psi
    if _has_lowest_spin(psi):
        yield copied(psi, without_rotations(psi))
    if size > psi.n_dets or not _has_lowest_spin(psi):
        terms = lowdin_expansion(psi, LOWDIN_SURPLUS * size)
        yield shrink(terms, min(size, terms.n_dets))


def _plan(psi: SlaterSum, ham: Hamiltonian, sizes: range) -> tuple[int, int]:
    """The number of determinants, among `sizes`, and the number of steps that the work allows."""
    like = copied(psi, without_rotations(psi))
    work = WORK - ENERGY_STEPS * pair_cost(psi, ham, psi.n_dets)

    def steps(size: int) -> int:
        return int(work / step_cost(like, ham, size, "lbfgs")) - OTHER_STEPS

    size = next((n for n in reversed(sizes) if steps(n) >= PLANNED_STEPS), sizes[0])
    return size, min(max(0, steps(size)), MOST_STEPS)


def bounded_fit(psi: SlaterSum, ham: Hamiltonian, sizes: range, original: float) -> SlaterSum:
    """A fit to a spin-projected state of the energy `original`, with one of `sizes` determinants.

    It is not normalised. If it slips towards another state, the best start is returned instead.
    """
    size, steps = _plan(psi, ham, sizes)
    logger.info("The export fits %d determinants in at most %d steps.", size, steps)
    starts = list(_starts(psi, size))
    losses = [abs(float(energy(x, ham)) - original) for x in starts]
    tried = [x for x, loss in zip(starts, losses, strict=True) if loss <= HOPELESS * min(losses)]
    if steps < len(tried) * COMPARISON_STEPS:
        return starts[losses.index(min(losses))]
    grown = (split(copied(x), ham, size, seed=0, single=wants_single(x)) for x in tried)
    best = min((Fit(x, ham, original).run(COMPARISON_STEPS) for x in grown), key=lambda x: x.energy)
    best.run(steps - len(tried) * COMPARISON_STEPS)
    fidelity = _fidelity(best.psi, psi)
    logger.info("The fit has a fidelity of %.4f.", fidelity)
    if fidelity >= LEAST_FIDELITY:
        return best.psi
    return max([best.psi, *starts], key=lambda x: _fidelity(x, psi))
