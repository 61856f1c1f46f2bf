"""How many determinants: start where a step is cheap, and grow when that gains more a second."""

import math
from collections.abc import Sequence

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.kernels.elements import gradient_cost
from nosd_torch.observables.evaluator import evaluator
from nosd_torch.strategy import constants


def _excitations(ham: Hamiltonian) -> int:
    return sum(n * (ham.n_orbitals - n) for n in ham.n_electrons)


def default_tolerance(ham: Hamiltonian) -> float:
    """Small systems converge to the last digit cheaply; large ones have a slow and costly tail."""
    return min(1e-5, max(1e-9, 1e-9 * (_excitations(ham) / 8) ** 2.5))


def wants_single(psi: SlaterSum) -> bool:
    """Whether single precision pays for a state of this size."""
    return (
        psi.n_dets**2 * psi.n_images * psi.n_orbitals >= constants.SINGLE_FROM
        and psi.n_orbitals > 12
    )


def pair_cost(like: SlaterSum, ham: Hamiltonian, n_dets: int) -> float:
    """The cost of a gradient with that many determinants of this kind."""
    integrals, dets = evaluator(like, ham).integrals, tuple(like.orbitals)
    return sum(
        gradient_cost(integrals, dets, n_dets, n_dets * x.n_images, x.rotates_spin)
        for _, x in like.projector.parts
    )


def step_cost(like: SlaterSum, ham: Hamiltonian, n_dets: int, optimizer: str) -> float:
    """The cost of a whole step."""
    weight = constants.EIDOS_COST if optimizer == "eidos" else 1
    return constants.STEP_OVERHEAD + weight * pair_cost(like, ham, n_dets)


def first_size(like: SlaterSum, ham: Hamiltonian, optimizer: str = "auto") -> int:
    """The size that a run starts with."""
    (least, most), limit = constants.FIRST_SIZES, 2 * constants.STEP_OVERHEAD
    return next(
        (n for n in range(most, least, -1) if step_cost(like, ham, n, optimizer) < limit), least
    )


def next_size(n_dets: int) -> int:
    """The size after one growth."""
    return math.ceil(constants.GROWTH * n_dets)


def is_complete(psi: SlaterSum, ham: Hamiltonian) -> bool:
    """Whether the sum has about as many parameters as its sector has states."""
    states = math.prod(math.comb(ham.n_orbitals, n) for n in ham.n_electrons)
    return psi.n_dets * psi.n_images * (_excitations(ham) + 1) > 2 * states


def growth_pays(energies: Sequence[float], cost_ratio: float) -> bool:
    """Whether a larger sum should gain more a second than this one still does.

    `energies` are those since the last growth. The next growth inherits what is left to gain, so
    it is expected to do as well a step as that one did, at `cost_ratio` times the cost.
    """
    span, steps = constants.PACE_STEPS, len(energies) - 1
    if steps < 2 * span:
        return False
    pace, mean = (energies[-1 - span] - energies[-1]) / span, (energies[0] - energies[-1]) / steps
    return pace < mean / cost_ratio
