"""The energy of a large spin-projected state, with each rotation in the precision that it needs.

Where many open shells are coupled, the rotations by large angles carry little of the state. Their
rounding errors count as little, so single precision serves them at less than half of the cost.
"""

import torch
from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum, unit_form
from nosd_torch.observables.energy import cancellation, energy, numerator_and_norm
from nosd_torch.observables.evaluator import evaluator
from nosd_torch.observables.short_rules import angle_shares
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian

_MANY_KETS = 1000  # fewer do not pay for transforming a bra's integrals in both precisions
_MOST_CANCELLATION = 30.0  # up to this, single precision is good to about 1e-6 Ha

EXACT = 1e-2, 1e-10
"""Angles with smaller shares take single precision, and are left out. The error is 1e-8 Ha."""

ROUGH = 1.0, 1e-3
"""The same for an error of about 1e-5 Ha, at half of the cost."""


def _brackets(psi: SlaterSum, ham: Hamiltonian, rule: Tensor, single: bool) -> Tensor:
    """What the rows (angle, weight) of `rule` add to <Psi|H - shift|Psi> and <Psi|Psi>."""
    if not len(rule):
        return torch.zeros(2, dtype=torch.float64, device="cpu")
    prepared = evaluator(psi, ham).under_rule(rule)
    return numerator_and_norm(prepared, *prepared.read(psi), single=single).cpu()


@torch.no_grad()
def projected_energy(
    psi: SlaterSum, ham: Hamiltonian, least_shares: tuple[float, float] = EXACT
) -> float:
    """The energy of any state, as `energy` gives it. All ranks must call this together."""
    is_worth_it = least_shares is ROUGH or psi.n_dets * psi.n_images >= _MANY_KETS
    if psi.projector.rotates_spin and is_worth_it:
        rule, shares = psi.projector.quadrature, angle_shares(psi)
        in_double, at_all = (shares > x for x in least_shares)
        total = _brackets(psi, ham, rule[in_double], single=False)
        total += _brackets(psi, ham, rule[at_all & ~in_double], single=True)
        numerator, norm = total.tolist()
        if cancellation(unit_form(psi)[0], norm) < _MOST_CANCELLATION:
            return numerator / norm + ham.reference_energy
    return float(energy(psi, ham))
