"""Shorter quadratures that project a given state on its total spin almost as well as its own.

The exact quadrature removes every spin that the electrons could have. A given state holds little of
the highest spins, so fewer Gauss points do. And where many open shells are coupled, a determinant
rotated by a large angle is nearly orthogonal to all the others, so those angles add nothing.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from nosd_torch.ansatz.edit import copied
from nosd_torch.ansatz.quadrature import spin_kept, spin_quadrature
from nosd_torch.ansatz.slater_sum import SlaterSum, unit_form
from nosd_torch.kernels.linalg import generalise
from nosd_torch.kernels.spectral import svdvals
from nosd_torch.kernels.types import take
from nosd_torch.kernels.workers import agree
from nosd_torch.observables.energy import cancellation, energy, energy_and_norm
from nosd_torch.observables.evaluator import evaluator
from nosd_torch.observables.operators import half_projected
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian

_CONTAMINATION = 2e-3
"""A shorter rule may change the squared norm of the state by this share."""

_NEGLIGIBLE_ANGLE = 3e-3
"""An angle is left out if it has less than this share of the bound on the elements of H^2."""

_ROUGH_ANGLE = 1e-3
"""A rough energy leaves out the angles with less than this share."""

_MOST_CANCELLATION = 1e3
"""Beyond this cancellation of the determinants, single precision is too noisy even for that."""

_SAMPLED = 4
"""That bound is taken over this many determinants, those with the largest coefficients."""

_BODIES = 4
"""H^2 is a four-body operator."""


def under_rule(psi: SlaterSum, rule: Tensor) -> SlaterSum:
    """The same determinants with other rows (angle, weight) for their spin rotations."""
    return copied(psi, replace(psi.projector, quadrature=rule))


def _angle_shares(psi: SlaterSum) -> Tensor:
    """Each angle's share of a bound on the elements of H^2, shape (angles,).

    By Löwdin's rules, an element of a K-body operator is at most a constant times the product of
    the singular values of the overlap matrix, with the K smallest left out.
    """
    projector = psi.projector
    coeffs, dets = unit_form(psi)
    heavy = coeffs.abs().argsort(descending=True, stable=True)[:_SAMPLED]
    coeffs, dets = coeffs[heavy], take(dets, heavy)
    (bras,), (kets,) = generalise(dets), projector.images(dets)
    values = svdvals((bras.mH[:, None] @ kets).flatten(0, 1))
    products = values[:, :-_BODIES].prod(1).view(len(bras), len(kets))
    bounds = coeffs.abs() @ products * projector.image_coeffs(coeffs).abs()
    by_angle = bounds.view(-1, *projector.weights.shape).sum((0, 1, 3))
    return (by_angle / by_angle.sum()).cpu()


def without_negligible_angles(psi: SlaterSum, least_share: float = _NEGLIGIBLE_ANGLE) -> Tensor:
    """The rows of a state's quadrature that matter to it. All ranks must call this together."""
    return psi.projector.quadrature[agree(_angle_shares(psi) > least_share)]


@torch.no_grad()
def rough_energy(psi: SlaterSum, ham: Hamiltonian) -> float:
    """The energy of a spin-projected state to about 1e-5 Ha, at a third of the cost of `energy`.

    It is no bound. All ranks must call this together.
    """
    prepared = evaluator(psi, ham).under_rule(without_negligible_angles(psi, _ROUGH_ANGLE))
    coeffs, dets = prepared.read(psi)
    value, norm = energy_and_norm(prepared, coeffs, dets, single=True)
    if cancellation(coeffs, norm) < _MOST_CANCELLATION:
        return value + prepared.shift
    return float(energy(psi, ham))


def short_rules(psi: SlaterSum, norm: float) -> Iterator[Tensor]:
    """Yield quadratures (angles, 2) that keep the squared `norm` of a state, the shortest first.

    There are none for a state without spin rotations, or for one under `spin_filter`, which is
    already short. All ranks must call this together.
    """
    own = psi.projector.quadrature
    if not psi.projector.rotates_spin or own[0, 0] == 0:
        return

    def keeps_norm(rule: Tensor) -> bool:
        found = half_projected(under_rule(psi, rule)).overlap().real
        return agree(abs(found / norm - 1) < _CONTAMINATION)

    twice_m = psi.n_electrons[0] - psi.n_electrons[1]
    twice_s = round(2 * spin_kept(own, twice_m))
    for points in range(1, len(own) + 1):
        whole = spin_quadrature(twice_s, twice_m, 4 * (points - 1) - twice_s)
        if not keeps_norm(whole):
            continue
        cut = without_negligible_angles(under_rule(psi, whole))
        if 0 < len(cut) < points and keeps_norm(cut):
            yield cut
        if points < len(own):
            yield whole
