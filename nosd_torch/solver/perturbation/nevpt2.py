"""The NEVPT2 correction of a state, from as many of its determinants as the work allows."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

import torch

from nosd_torch.ansatz.all_electrons import require_unrestricted
from nosd_torch.ansatz.edit import copied, particle_hole, shrink
from nosd_torch.ansatz.slater_sum import SlaterSum, check_size
from nosd_torch.driver.loop import finished
from nosd_torch.errors import option, warn
from nosd_torch.kernels.three_body import bra_numbers
from nosd_torch.observables.energy import energy
from nosd_torch.observables.evaluator import check_fit
from nosd_torch.observables.holes import has_fewer_holes, with_fewer_particles
from nosd_torch.observables.operators import checked_finite, overlap
from nosd_torch.optim.budget import default_budget, require
from nosd_torch.optim.lbfgs import LBFGS
from nosd_torch.optim.overlap_fit import fit_overlap
from nosd_torch.solver.perturbation.active_state import ActiveState
from nosd_torch.solver.perturbation.classes import strongly_contracted
from nosd_torch.system.hamiltonian.full_basis import checked_integrals, require_inactive_orbitals
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian

HARMLESS_LOSS = 3e-4
"""A shorter state that loses no more than this many hartree gives the same correction."""

_INTRUDER_WEIGHT = 0.1  # one perturber with a larger share of the state is beyond second order


@dataclass(frozen=True)
class Workload:
    """How many determinants the correction takes. Work is counted in floating-point operations.

    Attributes:
        most_work: A state that needs more is shortened. This is about five minutes on one core.
        slight_work: A state that needs less is never shortened.
        error_share: The correction of a shortened state is off by about this share of the energy
            that the state has lost.
        notable_error: An expected error above this many hartree gets a warning.
        fitting_steps: The steps that a shortened state is optimised for.
    """

    most_work: float = 7e12
    slight_work: float = 1e11
    error_share: float = 0.12
    notable_error: float = 2e-4
    fitting_steps: int = 60

    def work(self, psi: SlaterSum, n_dets: int) -> float:
        """The work for so many determinants of this kind."""
        size = psi.n_orbitals
        particles = min(sum(psi.n_electrons), 2 * size - sum(psi.n_electrons))
        block = particles * size
        pair = 16 * block**3 + 1500 * block**2
        bra = 300 * block**3 + 40 * particles * size**6
        rotated = 5 if psi.projector.rotates_spin else 1
        return float(n_dets * (bra + rotated * n_dets * psi.n_images * pair))

    def affordable_size(self, psi: SlaterSum) -> int:
        """The most determinants within `most_work`, and at least one."""
        sizes = range(1, psi.n_dets + 1)
        return max((n for n in sizes if self.work(psi, n) <= self.most_work), default=1)

    def sizes(self, psi: SlaterSum, max_dets: int | None, *, shortest_first: bool) -> list[int]:
        """The rising sizes to try. The last is the largest that is allowed."""
        sizes = [min(psi.n_dets, max_dets or self.affordable_size(psi))]
        while shortest_first and sizes[0] > 1 and self.work(psi, sizes[0]) > self.slight_work:
            sizes.insert(0, 2 * sizes[0] // 3)
        return sizes


class Nevpt2(NamedTuple):
    """A correction in hartree, with the size of the state behind it and the energy that it lost."""

    energy: float
    n_dets: int
    loss: float


def _shortened(psi: SlaterSum, ham: Hamiltonian, n_dets: int, steps: int) -> SlaterSum:
    """The state with fewer determinants, optimised again without slipping to a lower state."""
    work, work_ham = with_fewer_particles(psi, ham)
    cut = shrink(work, n_dets)
    fit = copied(cut)
    optimizer = LBFGS(fit, work_ham, mixed_precision=True)
    for _ in range(steps):
        optimizer.step()
    if abs(overlap(fit, work)) < abs(overlap(cut, work)):
        fit = cut if psi.projector.rotates_spin else fit_overlap(cut, work, steps)
    return particle_hole(fit) if has_fewer_holes(psi) else fit


def check_nevpt2(psi: SlaterSum, ham: Hamiltonian) -> None:
    """Refuse a state or a Hamiltonian whose correction cannot be computed."""
    require_inactive_orbitals(ham, "NEVPT2")
    require_unrestricted(psi, "NEVPT2")
    check_fit(psi, ham)
    device = psi.coeffs.device
    workers = torch.get_num_threads() if device.type == "cpu" else 1
    particles = tuple((particle_hole(psi) if has_fewer_holes(psi) else psi).orbitals)
    require(
        16 * workers * bra_numbers(particles, 3, 1),
        default_budget(None, device),
        f"NEVPT2 on {ham.n_orbitals} active orbitals",
        "Choose a smaller active space, or use fewer threads.",
    )


def correction_steps(
    psi: SlaterSum, ham: Hamiltonian, max_dets: int | None = None, allowed_loss: float = 0.0
) -> Generator[float, None, Nevpt2]:
    """Compute the correction. It yields the share of its longest part that is done.

    A state whose work is not slight is shortened as far as that loses at most `allowed_loss`.
    """
    check_nevpt2(psi, ham)
    checked_integrals(ham, "NEVPT2")
    rule = Workload()
    whole = psi
    for size in rule.sizes(whole, max_dets, shortest_first=allowed_loss > 0):
        psi, loss = whole, 0.0
        if size < whole.n_dets:
            psi = _shortened(whole, ham, size, rule.fitting_steps)
            loss = float(energy(psi, ham).detach() - energy(whole, ham).detach())
        if abs(loss) <= allowed_loss:
            break
    else:
        if rule.error_share * abs(loss) > rule.notable_error:
            warn(
                f"NEVPT2 uses {size} of the {whole.n_dets} determinants, which lose "
                f"{1e3 * loss:.1f} mHa. Expect that to change the correction by about "
                f"{1e3 * rule.error_share * abs(loss):.1f} mHa. In Python, nosd.nevpt2 takes more "
                "with max_dets."
            )
    molecule = require_inactive_orbitals(ham, "NEVPT2")
    found = yield from strongly_contracted(ActiveState(psi, ham.integrals), molecule)
    if found.largest_weight > _INTRUDER_WEIGHT:
        warn(
            f"One excitation out of the active space has the weight {found.largest_weight:.2f}, "
            f"which is too much for perturbation theory. Enlarge {option('active')}, or optimise "
            f"the orbitals with {option('casscf', True)}."
        )
    return Nevpt2(checked_finite(found.energy, "The NEVPT2 correction"), size, loss)


@torch.no_grad()
def nevpt2(psi: SlaterSum, ham: Hamiltonian, *, max_dets: int | None = None) -> float:
    r"""The energy of the correlation outside an active space, by strongly contracted NEVPT2.

    $$E_2 = -\sum_k \frac{N_k}{\Delta\epsilon_k + \langle V_k^\dagger [H, V_k]\rangle / N_k},
    \qquad N_k = \langle V_k^\dagger V_k\rangle$$

    Each $V_k$ is the part of the Hamiltonian that empties given core orbitals and fills given
    external ones (Angeli, Cimiraglia and Malrieu, J. Chem. Phys. 117, 9138, 2002). The means come
    straight from the determinants, on the state's device.

    Args:
        psi: The state of the active space, of any spin and any root.
        ham: Its Hamiltonian, made with `active` or from a CASCI or CASSCF object. After a run with
            `casscf`, that is `result.hamiltonian`.
        max_dets: A longer state is first shortened to this many determinants. By default that
            happens where the whole state would take more than about five minutes on one core. A
            warning says so if it may change the correction by more than 0.2 mHa.

    Returns:
        The correction in hartree. Add it to the active space's energy; the sum is not variational.

    Examples:
        >>> small = nosd.Hamiltonian.from_pyscf(mf, active=(2, 2))
        >>> round(nosd.nevpt2(nosd.solve(small, 2).state, small), 3)
        -0.013
    """
    if max_dets is not None:
        check_size(max_dets)
    return finished(correction_steps(psi, ham, max_dets)).energy
