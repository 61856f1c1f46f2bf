"""Fit a state to another by maximising their overlap.

Unlike a fit that lowers the energy, this cannot slip from an excited state to a lower one.
"""

import torch
from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum, unit_form
from nosd_torch.kernels.amplitudes import determinant
from nosd_torch.kernels.types import Blocks


def _bracket(bra: tuple[Tensor, Blocks], ket: tuple[Tensor, Blocks]) -> Tensor:
    """<bra|ket> for two plain sums (coefficients, determinants), differentiable at any overlap."""
    terms = torch.outer(bra[0].conj(), ket[0])
    for u, v in zip(bra[1], ket[1], strict=True):
        terms = terms * determinant(torch.einsum("ipa,jpb->ijab", u.conj(), v))
    return terms.sum()


@torch.enable_grad()
def fit_overlap(psi: SlaterSum, model: SlaterSum, steps: int) -> SlaterSum:
    """Raise the fidelity of `psi` with `model`, in place. Neither may rotate the spins."""
    target = unit_form(model.expand())
    projector = psi.projector
    optimizer = torch.optim.LBFGS(psi.parameters(), max_iter=steps, line_search_fn="strong_wolfe")

    def infidelity() -> Tensor:
        optimizer.zero_grad()
        coeffs, *dets = (p.real + 0j if psi.real else p for p in psi.parameters())
        own = projector.image_coeffs(coeffs), projector.images(tuple(dets))
        value = _bracket(own, own).real.log() - 2 * _bracket(target, own).abs().log()
        value.backward()
        return value.detach()

    optimizer.step(infidelity)
    return psi
