"""The variational energy, differentiable through its analytic gradient."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.kernels.linalg import adjugate, orthonormalise
from nosd_torch.kernels.types import Blocks, Response, to_double
from nosd_torch.observables.evaluator import Evaluator, evaluator
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian

MAX_CANCELLATION = 1e9
"""Beyond this sum |c|^2 / <Psi|Psi>, rounding errors in the energy can exceed a microhartree."""

HOPELESS_CANCELLATION = 1e3 * MAX_CANCELLATION
"""Beyond this they can exceed a millihartree, and the energy is refused."""


class Quotient(NamedTuple):
    """A Rayleigh quotient less the evaluator's shift, and its gradient in torch's convention."""

    value: float
    norm: float
    by_coeffs: Tensor  # (N,)
    by_orbitals: Blocks  # (N, m, o), each still to be multiplied by its conjugated coefficient


def quotient(coeffs: Tensor, response: Response) -> Quotient:
    """The energy and its gradient, from the coefficients (N,) and the state's own response.

    They are E = <Psi|H|Psi> / <Psi|Psi> and 2 conj(<Psi|H - E|d Psi>) / <Psi|Psi>.
    """
    numerator, norm = (response.value @ coeffs).real
    value = numerator / norm
    by_coeffs, *by_orbitals = (
        2 / norm * (x[0] - value * x[1]).conj() for x in (response.value, *response.derivative)
    )
    energy, norm = torch.stack([value, norm]).tolist()
    return Quotient(energy, norm, by_coeffs, tuple(by_orbitals))


def cancellation(coeffs: Tensor, norm: float) -> float:
    """sum |c|^2 / <Psi|Psi>, for the coefficients (N,) of normalised determinants.

    It measures how far the determinants cancel. Rounding errors in the energy grow with it.
    """
    return float(coeffs.abs().square().sum()) / norm if norm > 0 else float("inf")


def _check(value: float, cancelled: float) -> None:
    """Refuse an energy that is not finite, or is lost in that much `cancellation`."""
    if not cancelled < HOPELESS_CANCELLATION:
        raise InputError(
            "The state is zero, not finite, or lost in the cancellation of its determinants, "
            "so it has no energy. Check its coefficients and its symmetry sector."
        )
    if not math.isfinite(value):
        raise InputError(
            f"The energy came out as {value}. Check that the integrals are of a sensible "
            "size, and test the device's arithmetic with `nosd check`."
        )


def energy_and_norm(
    prepared: Evaluator, coeffs: Tensor, dets: Blocks, *, single: bool = False
) -> tuple[float, float]:
    """The energy less the evaluator's shift, and the squared norm, without any gradient.

    All ranks must call this together.
    """
    total = coeffs.new_zeros(2)
    for own, band in prepared.upper_bands(dets, single=single):
        total += band @ prepared.projector.image_coeffs(coeffs[own.start :]) @ coeffs[own].conj()
    numerator, norm = total.real.tolist()
    return numerator / norm if norm > 0 else math.nan, norm


class _Energy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, prepared: Evaluator, coeffs: Tensor, *orbitals: Tensor) -> Tensor:
        dets, ctx.triangles, ctx.factor = orthonormalise(orbitals)
        unit = coeffs * ctx.factor
        found = quotient(unit, prepared.response(unit, prepared.inward(dets)))
        _check(found.value, cancellation(unit, found.norm))
        ctx.found = found._replace(by_orbitals=prepared.outward(found.by_orbitals))
        ctx.save_for_backward(coeffs)
        return coeffs.real.new_full((), found.value + prepared.shift)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        """With U = Q R, a change of U acts through the adjugate of R, which exists at any rank."""
        found = ctx.found
        (coeffs,) = ctx.saved_tensors
        volumes = [r.diagonal(dim1=1, dim2=2).prod(1) for r in ctx.triangles]
        by_orbitals = []
        for s, (gradient, triangle) in enumerate(
            zip(found.by_orbitals, ctx.triangles, strict=True)
        ):
            weight = coeffs * volumes[1 - s] if len(volumes) == 2 else coeffs
            by_orbitals.append(
                grad * weight.conj()[:, None, None] * gradient @ adjugate(triangle).mH
            )
        return None, grad * found.by_coeffs * ctx.factor.conj(), *by_orbitals


def energy(psi: SlaterSum, ham: Hamiltonian) -> Tensor:
    r"""The variational energy $\langle\Psi|H|\Psi\rangle / \langle\Psi|\Psi\rangle$.

    It is an upper bound on the exact energy. Autograd can differentiate it once, by the state's
    coefficients and orbitals.

    Args:
        psi: The state. It need not be normalised.
        ham: The Hamiltonian.

    Returns:
        The energy in hartree, as a float64 scalar on the state's device.

    Raises:
        InputError: If the state is zero, or it or its energy is not finite.

    Examples:
        >>> round(nosd.energy(psi, ham).item(), 2)
        -1.15
    """
    prepared = evaluator(psi, ham)
    parameters = to_double((psi.coeffs, *psi.orbitals))
    if torch.is_grad_enabled() and any(x.requires_grad for x in parameters):
        result: Tensor = _Energy.apply(prepared, *parameters)
        return result
    coeffs, dets = prepared.read(psi)
    value, norm = energy_and_norm(prepared, coeffs, dets)
    _check(value, cancellation(coeffs, norm))
    return coeffs.real.new_full((), value + prepared.shift)
