"""The NEVPT2 correction of a state, from as many of its determinants as the work allows."""

from collections.abc import Generator
from functools import partial
from typing import NamedTuple

import torch

from nosd_torch.ansatz.all_electrons import require_unrestricted
from nosd_torch.ansatz.edit import particle_hole, shrink
from nosd_torch.ansatz.slater_sum import SlaterSum, check_size
from nosd_torch.driver.loop import finished
from nosd_torch.errors import option, warn
from nosd_torch.kernels.three_body import bra_numbers
from nosd_torch.observables.energy import energy
from nosd_torch.observables.evaluator import check_fit, evaluator
from nosd_torch.observables.holes import has_fewer_holes, with_fewer_particles
from nosd_torch.observables.operators import checked_finite
from nosd_torch.optim.budget import default_budget, require
from nosd_torch.optim.shrinking import Original, fidelity, shrunk
from nosd_torch.solver.perturbation.active_state import ActiveState, density_work
from nosd_torch.solver.perturbation.classes import strongly_contracted
from nosd_torch.solver.perturbation.pieces import PIECE_WORK, Kept, in_pieces, once, runs
from nosd_torch.system.hamiltonian.full_basis import checked_integrals, require_inactive_orbitals
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian

HARMLESS_LOSS = 3e-4
"""A shorter state that loses no more than this many hartree gives the same correction."""

MOST_WORK = 7e12
"""A state that needs more floating-point operations, five minutes on one core, is shortened."""

_SLIGHT_WORK = 1e11  # a state that needs less is never shortened
_ERROR_SHARE = 0.12  # of the energy that a shortened state has lost, is its correction's error
_NOTABLE_ERROR = 2e-4  # hartree; a larger expected error gets a warning
_FITTING_STEPS = 60  # that a shortened state is optimised for
_OVERLAP_WORK = 2000  # of a step of the overlap fit, for each pair and each cubed electron
_FEWEST_STEPS = 6  # in a piece of a fit, which begins without the optimizer's memory
_INTRUDER_WEIGHT = 0.1  # one perturber with a larger share of the state is beyond second order


class Nevpt2(NamedTuple):
    """A correction in hartree, with the size of the state behind it and the energy that it lost."""

    energy: float
    n_dets: int
    loss: float


def affordable_size(psi: SlaterSum) -> int:
    """The most determinants within `MOST_WORK`, and at least one."""
    sizes = range(1, psi.n_dets + 1)
    return max((n for n in sizes if density_work(psi, n) <= MOST_WORK), default=1)


def _energy(psi: SlaterSum, ham: Hamiltonian) -> float:
    return float(energy(psi, ham).detach())


def _shorter(
    psi: SlaterSum, ham: Hamiltonian, n_dets: int, kept: Kept
) -> Generator[float, None, tuple[SlaterSum, float]]:
    """The state `shrunk` in pieces, to no less fidelity than its plain cut has, and its loss."""
    work, work_ham = with_fewer_particles(psi, ham)
    whole = once(kept, "energy", partial(_energy, psi, ham))

    def first() -> tuple[Kept, float]:
        cut = shrink(work, n_dets)
        return cut.state_dict(), fidelity(cut, work)

    cut, least = once(kept, f"cut to {n_dets}", first)
    pairs = n_dets * (n_dets + psi.n_dets) * psi.n_images**2
    overlap_cost = _OVERLAP_WORK * pairs * max(work.n_electrons) ** 3
    overlap_steps = min(_FITTING_STEPS, int(PIECE_WORK / overlap_cost))
    original = Original(work, whole, least, least, overlap_steps)

    def state(stored: Kept) -> SlaterSum:
        return SlaterSum.from_state_dict(stored).to(psi.coeffs.device)

    def advance(stored: Kept, start: int, stop: int) -> Kept:
        size, steps = n_dets * work.n_images, stop - start
        fit = shrunk(
            [state(stored)], work_ham, size, steps, in_single=lambda _: True, original=original
        )
        return fit.state_dict()

    cost = evaluator(work, work_ham).gradient_cost(tuple(work.orbitals), n_dets)
    plan = runs(_FITTING_STEPS, max(_FEWEST_STEPS, PIECE_WORK / cost))
    fit = state((yield from in_pieces(kept, f"fit of {n_dets}", plan, cut, advance, (0, 0))))
    loss = once(kept, f"energy of {n_dets}", partial(_energy, fit, work_ham)) - whole
    return particle_hole(fit) if has_fewer_holes(psi) else fit, loss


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
    psi: SlaterSum,
    ham: Hamiltonian,
    max_dets: int | None = None,
    allowed_loss: float = 0.0,
    kept: Kept | None = None,
) -> Generator[float, None, Nevpt2]:
    """Compute the correction in pieces of a few seconds, and yield the share that is done.

    A state whose work is not slight is shortened as far as that loses at most `allowed_loss`.
    Each finished piece goes into `kept`. However the work was ended, a call with the same
    arguments goes on from there. In the end `kept` holds the result alone.
    """
    kept = {} if kept is None else kept
    if "result" not in kept:
        kept["result"] = tuple((yield from _correction(psi, ham, max_dets, allowed_loss, kept)))
    for key in kept.keys() - {"result"}:
        del kept[key]
    return Nevpt2(*kept["result"])


def _correction(
    whole: SlaterSum, ham: Hamiltonian, max_dets: int | None, allowed_loss: float, kept: Kept
) -> Generator[float, None, Nevpt2]:
    check_nevpt2(whole, ham)
    once(kept, "checked", lambda: bool(checked_integrals(ham, "NEVPT2")))
    yield 0.0
    sizes = [min(whole.n_dets, max_dets or affordable_size(whole))]
    while allowed_loss > 0 and sizes[0] > 1 and density_work(whole, sizes[0]) > _SLIGHT_WORK:
        sizes.insert(0, 2 * sizes[0] // 3)
    for size in sizes:
        psi, loss = whole, 0.0
        if size < whole.n_dets:
            psi, loss = yield from _shorter(whole, ham, size, kept)
        if abs(loss) <= allowed_loss:
            break
    error = _ERROR_SHARE * abs(loss)
    if abs(loss) > allowed_loss and error > _NOTABLE_ERROR:
        warn(
            f"NEVPT2 uses {size} of the {whole.n_dets} determinants, which lose {1e3 * loss:.1f} "
            f"mHa. Expect that to change the correction by about {1e3 * error:.1f} mHa. In Python, "
            "nosd.nevpt2 takes more with max_dets."
        )
    molecule = require_inactive_orbitals(ham, "NEVPT2")
    state = ActiveState(psi, ham.integrals, kept)
    correction, weight = yield from strongly_contracted(state, molecule, kept)
    if weight > _INTRUDER_WEIGHT:
        warn(
            f"One excitation out of the active space has the weight {weight:.2f}, "
            f"which is too much for perturbation theory. Enlarge {option('active')}, or optimise "
            f"the orbitals with {option('casscf', True)}."
        )
    return Nevpt2(checked_finite(correction, "The NEVPT2 correction"), size, loss)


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
