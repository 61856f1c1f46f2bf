"""Overlaps, total spin, general operators and the full-CI vector."""

import cmath
import math
from itertools import combinations
from typing import NamedTuple, TypeVar

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from nosd_torch.ansatz.quadrature import spin_kept
from nosd_torch.ansatz.slater_sum import SlaterSum, unit_form
from nosd_torch.errors import InputError
from nosd_torch.kernels.linalg import generalise, rotate_orbitals
from nosd_torch.kernels.pairs import bra_runs, overlaps, pair_grids, upper_weights
from nosd_torch.kernels.types import Blocks, chunks, take
from nosd_torch.kernels.wick import operator_elements, spin_elements
from nosd_torch.kernels.workers import sum_over_bras

_Value = TypeVar("_Value", float, complex, Tensor)

MAX_STRINGS = 50_000_000

_LEAST_NORM = 1e-13
"""A squared norm below this share of the sum of the squared coefficients is rounding noise."""


class Sandwich(NamedTuple):
    """Two plain sums of orthonormal determinants of one form.

    The bra's coefficients are conjugated.
    """

    bra_coeffs: Tensor
    bras: Blocks
    ket_coeffs: Tensor
    kets: Blocks

    def overlap(self) -> complex:
        """<bra|ket>, in memory linear in the number of determinants."""
        parts = chunks(len(self.bra_coeffs), 16 * len(self.ket_coeffs), self.bra_coeffs.device)
        return sum(
            complex(self.bra_coeffs[x] @ overlaps(take(self.bras, x), self.kets) @ self.ket_coeffs)
            for x in parts
        )


def half_projected(psi: SlaterSum) -> Sandwich:
    """Images on the ket's side only: enough for real operators that commute with the projector.

    The real part of the result counts. It is not normalised.
    """
    coeffs, dets = unit_form(psi)
    bras = generalise(dets) if psi.projector.rotates_spin else dets
    return Sandwich(
        coeffs.conj(), bras, psi.projector.image_coeffs(coeffs), psi.projector.images(dets)
    )


def mean_of_rotation(psi: SlaterSum, turn: Tensor) -> float:
    """The real part of the mean of an orbital rotation that commutes with the projector."""
    sides = half_projected(psi)
    turned = sides._replace(bras=rotate_orbitals(turn.to(psi.coeffs.device), sides.bras))
    return turned.overlap().real / _checked_norm(sides.overlap().real, sides.bra_coeffs)


def norm_square(psi: SlaterSum) -> float:
    """<Psi|Psi>."""
    sides = half_projected(psi)
    return _checked_norm(sides.overlap().real, sides.bra_coeffs)


def _checked_norm(value: float, coeffs: Tensor) -> float:
    """Refuse a squared norm that is lost in the rounding of the coefficients (N,)."""
    if not _LEAST_NORM * float(coeffs.abs().square().sum()) < value < math.inf:
        raise InputError(
            "The state is zero or not finite. Check its coefficients and its symmetry sector."
        )
    return value


def checked_finite(value: _Value, name: str) -> _Value:
    """Return a result as it is, unless some of it is not finite."""
    if not (value.isfinite().all() if isinstance(value, Tensor) else cmath.isfinite(value)):
        raise InputError(
            f"{name} is not finite. Check the arguments for such numbers, and test the device's "
            "arithmetic with `nosd check`."
        )
    return value


def written_out(bra: SlaterSum, ket: SlaterSum) -> Sandwich:
    """Both states normalised, with all their images."""
    if bra.n_orbitals != ket.n_orbitals or sum(bra.n_electrons) != sum(ket.n_electrons):
        raise InputError(
            "The two states differ in their numbers of orbitals or electrons. Pass states of one "
            "system."
        )
    (left, bras), (right, kets) = (unit_form(psi.expand()) for psi in (bra, ket))
    if [u.shape[1:] for u in bras] != [u.shape[1:] for u in kets]:
        bras, kets = generalise(bras), generalise(kets)
    return Sandwich(
        left.conj() / math.sqrt(norm_square(bra)), bras, right / math.sqrt(norm_square(ket)), kets
    )


def overlap(bra: SlaterSum, ket: SlaterSum) -> complex:
    """<bra|ket> for the normalised states. Its squared modulus is the fidelity."""
    return written_out(bra, ket).overlap()


def spin_square(psi: SlaterSum) -> float:
    """<S^2>."""
    if psi.projector.rotates_spin:
        spin = spin_kept(psi.projector.quadrature, psi.n_electrons[0] - psi.n_electrons[1])
        return spin * (spin + 1)
    sides, images, device = half_projected(psi), psi.n_images, psi.coeffs.device
    owners = torch.arange(len(sides.ket_coeffs), device=device) // images
    numbers = 8 * sum(u[0].numel() for u in sides.bras)

    def work(share: list[int]) -> Tensor:
        total = sides.ket_coeffs.new_zeros(2)
        for first, rows in bra_runs(share, numbers * len(owners), total, psi.n_dets):
            bras = take(sides.bras, rows)
            for pairs in pair_grids(
                bras, sides.kets, order=2, numbers=numbers, start=first * images
            ):
                weight = (
                    sides.bra_coeffs[rows, None] * pairs.of_kets(sides.ket_coeffs) * pairs.overlap
                )
                weight *= upper_weights(rows, pairs, owners, psi.n_dets)
                total += torch.stack([(weight * spin_elements(bras, pairs)).sum(), weight.sum()])
        return total

    total = sum_over_bras(work, psi.n_dets, device)
    numerator, norm = total.real.tolist()
    return checked_finite(numerator / _checked_norm(norm, sides.bra_coeffs), "<S^2>")


def expectation(psi: SlaterSum, operator: ArrayLike, *, bra: SlaterSum | None = None) -> complex:
    """<bra|O|psi> for normalised states and a K-body operator, K <= 3. `bra` defaults to psi.

    O = sum operator[p1, .., pK, q1, .., qK] p1+ .. pK+ qK .. q1, over the 2m spin orbitals with the
    up ones first.
    """
    tensor = torch.as_tensor(operator, dtype=torch.complex128, device=psi.coeffs.device)
    if tensor.ndim not in (2, 4, 6) or set(tensor.shape) != {2 * psi.n_orbitals}:
        raise InputError(
            f"The operator must have 2, 4 or 6 axes of {2 * psi.n_orbitals} spin orbitals, not "
            f"shape {tuple(tensor.shape)}."
        )
    sides = written_out(bra or psi, psi)
    elements = operator_elements(tensor, generalise(sides.bras)[0], generalise(sides.kets)[0])
    return checked_finite(
        complex(sides.bra_coeffs @ elements @ sides.ket_coeffs), "The expectation value"
    )


def strings(size: int, count: int, device: torch.device) -> Tensor:
    """The occupied orbitals (strings, count) of every string, in PySCF's order."""
    listed = sorted(combinations(range(size), count), key=lambda x: x[::-1])
    return torch.tensor(listed, dtype=torch.long, device=device)


def fci_vector(psi: SlaterSum, n_up: int | None = None) -> Tensor:
    """The amplitudes of the normalised state as a matrix (up strings, down strings), as in PySCF.

    Generalised determinants have parts with any number of up electrons; `n_up` chooses one.
    """
    size, total, device = psi.n_orbitals, sum(psi.n_electrons), psi.coeffs.device
    n_up = psi.n_electrons[0] if n_up is None and len(psi.orbitals) == 2 else n_up
    if n_up is None or not max(0, total - size) <= n_up <= min(total, size):
        raise InputError(
            f"Pass n_up, between {max(0, total - size)} and {min(total, size)}, to choose a part "
            "of this state."
        )
    counts = n_up, total - n_up
    if math.prod(math.comb(size, n) for n in counts) > MAX_STRINGS:
        raise InputError(
            f"The full-CI vector has more than {MAX_STRINGS} entries. Call the state on chosen "
            "strings instead."
        )
    lists, scale = [strings(size, n, device) for n in counts], 1 / math.sqrt(norm_square(psi))
    if counts == psi.n_electrons and not psi.projector.rotates_spin:
        coeffs, dets = unit_form(psi.expand())
        up, down = (
            torch.stack([torch.linalg.det(u[rows]) for u in block])
            for block, rows in zip(dets, lists, strict=True)
        )
        return scale * (up.T * coeffs) @ down
    up, down = (
        rows.new_zeros(len(rows), size, dtype=torch.uint8).scatter_(1, rows, 1) for rows in lists
    )
    with torch.no_grad():
        return scale * psi(torch.cat(torch.broadcast_tensors(up[:, None], down), dim=2)).exp()
