"""What a state of a given size costs on its device, in the unit of `kernels.rates`."""

import math

from nosd_torch.ansatz.projector import Projector
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.kernels.rates import STEP_OVERHEAD, rates
from nosd_torch.observables.evaluator import evaluator
from nosd_torch.solver.policies.decision import Decision
from nosd_torch.solver.policies.growth import GrowthPolicy
from nosd_torch.solver.policies.precision import PrecisionPolicy
from nosd_torch.solver.strategy.options import Optimizer
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian

_COMPLETE = 2  # with this many parameters for each state, a sum can describe them all
_EIDOS_WEIGHT = 3  # its pairs cost ten times those of a gradient, and its overhead three times
_ROTATED_WEIGHT = 2.5  # what a pair with a spin-rotated ket costs beside an ordinary one


def n_excitations(ham: Hamiltonian) -> int:
    """The number of single excitations of a determinant."""
    return sum(n * (ham.n_orbitals - n) for n in ham.n_electrons)


def n_pairs(psi: SlaterSum) -> int:
    """The pairs of a bra and a ket in one energy."""
    return psi.n_dets**2 * psi.n_images


def wants_single(psi: SlaterSum) -> bool:
    """Whether single precision pays for a state of this size, by the default policy."""
    return PrecisionPolicy().starts_in_single(n_pairs(psi), psi.n_orbitals).action


def image_cost(projector: Projector) -> float:
    """The images of one determinant, each weighted by what it costs."""
    return sum(
        x.n_images * (_ROTATED_WEIGHT if x.rotates_spin else 1) for _, x in projector.summands
    )


def pair_cost(
    like: SlaterSum, ham: Hamiltonian, n_dets: int, *, energy_only: bool = False
) -> float:
    """The cost of a gradient, or of the energy alone, with that many determinants of this kind."""
    counted = evaluator(like, ham).gradient_cost(
        tuple(like.orbitals), n_dets, energy_only=energy_only
    )
    return rates(like.coeffs.device).arithmetic * counted


def step_cost(like: SlaterSum, ham: Hamiltonian, n_dets: int, optimizer: Optimizer) -> float:
    """The cost of a whole step."""
    weight = _EIDOS_WEIGHT if optimizer == "eidos" else 1
    return STEP_OVERHEAD + weight * pair_cost(like, ham, n_dets)


def first_size(
    like: SlaterSum, ham: Hamiltonian, policy: GrowthPolicy, optimizer: Optimizer
) -> Decision[int]:
    """The number of determinants that a state of this kind starts with."""
    return policy.first_size(lambda n_dets: step_cost(like, ham, n_dets, optimizer) / STEP_OVERHEAD)


def is_complete(psi: SlaterSum, ham: Hamiltonian) -> bool:
    """Whether the sum has about as many parameters as its sector has states."""
    states = math.prod(math.comb(ham.n_orbitals, n) for n in ham.n_electrons)
    return psi.n_dets * psi.n_images * (n_excitations(ham) + 1) > _COMPLETE * states
