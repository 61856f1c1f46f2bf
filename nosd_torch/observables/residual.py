"""The residual r = (H - E) Psi: its norm, and how that decays under a one-body operator."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.kernels.linalg import complement, eye, generalise, householder_qr, real_matmul
from nosd_torch.kernels.mo_basis import MOIntegrals, mo_integrals, mo_numbers, mo_runs
from nosd_torch.kernels.pairs import pair_grids, upper_weights
from nosd_torch.kernels.precision import full_precision
from nosd_torch.kernels.square import (
    Expansions,
    doubles_of,
    kets_together,
    square_cost,
    square_elements,
    square_numbers,
)
from nosd_torch.kernels.types import Blocks, chunks, in_precision, take, work_bytes
from nosd_torch.kernels.workers import serial_torch, sum_over_bras
from nosd_torch.observables.evaluator import Evaluator
from nosd_torch.observables.operators import norm_square

ROUNDING = 1e-8
"""Rounding can give an exact state a variance or a correction of this size and the wrong sign."""

_ORDINARY_LEVEL = 100.0
"""That holds for a Fock matrix below this many hartree. Beyond, it grows as the square."""

LOST_DIGITS_ADVICE = (
    "Nearly parallel determinants with large opposite coefficients can cause this, so try a state "
    "with fewer determinants. If that does not help, `nosd check` tests the device's arithmetic."
)

_TABLE_BYTES = 1 << 28  # for the MO integrals of the kets that are held at one time
_TRANSFORM_COST = 24  # of an integral transform's last three steps, over electrons^2 orbitals^3


class Maps(NamedTuple):
    """T one-body maps. Each applies C diag(exp(exponents)) C^T to every orbital of a determinant,
    and multiplies the determinant by exp(log_scales)."""

    orbitals: Tensor  # (m, m): C, with the largest exponents first
    exponents: Tensor  # (T, m)
    log_scales: Tensor  # (T,)


def mapped(maps: Maps | None, dets: Blocks, empty: Blocks) -> tuple[list[Blocks], Tensor]:
    """The first four fields of `Expansions` for each determinant and map, and their factors."""
    if maps is None:
        holes = tuple(eye(u.shape[2], u).expand(len(u), -1, -1) for u in dets)
        offsets = tuple(v.new_zeros(len(v), v.shape[1] - v.shape[2], v.shape[2]) for v in empty)
        return [dets, empty, holes, offsets], dets[0].new_ones(len(dets[0]), 1)
    copies = dets[0].shape[1] // len(maps.orbitals)  # 2 for generalised determinants
    basis = torch.kron(eye(copies, maps.orbitals), maps.orbitals.contiguous())
    basis = basis.unflatten(1, (copies, -1)).mT.flatten(1)
    scales = maps.exponents.repeat_interleave(copies, dim=1).exp()[:, :, None]
    logs = maps.log_scales.to(dets[0].dtype)
    blocks = []
    for u, v in zip(dets, empty, strict=True):
        u, v = ((scales * real_matmul(basis.T, x)[:, None]).flatten(0, 1) for x in (u, v))
        q, r = householder_qr(u)
        holes = torch.linalg.solve_triangular(r, eye(r.shape[1], r), upper=True)
        inside = q.mH @ v
        outside = v - q @ inside
        blocks.append((real_matmul(basis, q), real_matmul(basis, outside), holes, holes @ inside))
        logs = logs + r.diagonal(dim1=1, dim2=2).log().sum(1).view(-1, len(scales))
    return list(zip(*blocks, strict=True)), logs.exp()


def _expansions(
    prepared: Evaluator,
    coeffs: Tensor,
    dets: Blocks,
    energy: float,
    maps: Maps | None,
    like: Tensor,
) -> tuple[Expansions, Tensor]:
    """The expansions H|J> of the images of `dets` (N, m, o), and their weights (K, T).

    The K kets are ordered by determinant, by spin flip, by conjugation, by map, and by the second
    of `Projector.factors`. `coeffs` is (N,), and `like` sets the precision.
    """
    swaps, rotations = prepared.projector.factors
    n_conjugates = 1 + swaps.conjugate

    def with_conjugates(values: Tensor) -> Tensor:
        return torch.stack([values, values.conj()][:n_conjugates], dim=1).flatten(0, 1)

    heads = swaps.linear.images(dets)
    empty = tuple(complement(u) for u in heads)
    item = like.element_size() * mo_numbers(prepared.integrals, heads)
    made = [
        mo_integrals(prepared.integrals, take(heads, x), take(empty, x), energy, like)[2:]
        for x in chunks(len(heads[0]), item, like.device)
    ]
    heads, empty = (tuple(map(with_conjugates, x)) for x in (heads, empty))
    tables = (with_conjugates(torch.cat(x)).conj_physical_() for x in zip(*made, strict=True))
    mo = MOIntegrals(heads, empty, *tables)
    (occupied, empty, *inner), factors = mapped(maps, heads, empty)

    def for_each_image(blocks: Blocks) -> Blocks:
        blocks = in_precision(generalise(blocks) if rotations.rotates_spin else blocks, like)
        return tuple(x.repeat_interleave(rotations.n_images, dim=0) for x in blocks)

    holes, offsets = map(for_each_image, inner)
    occupied, empty = (rotations.images(in_precision(x, like)) for x in (occupied, empty))
    empty = tuple(v.mT.contiguous() for v in empty)
    kets = Expansions(occupied, empty, holes, offsets, mo, doubles_of(mo), n_conjugates)
    by_swap = prepared.projector.image_coeffs(coeffs)
    by_swap = by_swap.view(len(coeffs), n_conjugates, -1, rotations.n_images)
    weights = by_swap.transpose(1, 2).reshape(len(factors), 1, -1) * factors[:, :, None]
    return kets, (weights[..., None] * eye(factors.shape[1], weights)[:, None]).flatten(0, 2)


def _unnormalised(
    psi: SlaterSum, prepared: Evaluator, energy: float, maps: Maps | None, single: bool
) -> Tensor:
    """The sum over the pairs of determinants, with the images of the evaluator's projector."""
    coeffs, dets = prepared.read(psi)
    virtual = tuple(complement(u) for u in dets)
    device = coeffs.device
    like = coeffs.to(torch.complex64) if single else coeffs
    excitations = sum(u.shape[2] * v.shape[2] for u, v in zip(dets, virtual, strict=True))
    table = 2 * like.element_size() * prepared.projector.factors[0].n_images * excitations**2
    room = _TABLE_BYTES if device.type == "cpu" else max(_TABLE_BYTES, work_bytes(device) // 4)
    batch = max(1, room // max(1, table))

    def columns(first: int, last: int) -> Tensor:
        """The pairs I <= J for J from `first` to before `last`."""
        part = slice(first, last)
        kets, weights = _expansions(prepared, coeffs[part], take(dets, part), energy, maps, like)
        each = len(weights) // (last - first)
        numbers = square_numbers(kets)
        owners = first + torch.arange(len(weights), device=device) // each

        def work(share: list[int]) -> Tensor:
            total = coeffs.new_zeros(weights.shape[1])
            runs = mo_runs(
                prepared.integrals, dets, virtual, share, kets.occupied, energy, numbers, last
            )
            for lowest, rows, mo in runs:
                doubles = doubles_of(mo)
                for pairs in pair_grids(
                    mo.occupied,
                    kets.occupied,
                    order=4,
                    numbers=numbers,
                    start=max(0, lowest - first) * each,
                    group=kets_together(kets),
                    virtual=mo.virtual,
                ):
                    values = square_elements(mo, doubles, kets, pairs) * pairs.overlap
                    values = values * upper_weights(rows, pairs, owners, psi.n_dets)
                    by_kets = coeffs[rows].conj() @ pairs.onto_kets(values).to(total)
                    total += by_kets @ weights[pairs.columns]
            return total

        return sum_over_bras(work, last, device)

    with serial_torch():
        sums = [columns(j, min(j + batch, psi.n_dets)) for j in range(0, psi.n_dets, batch)]
    return torch.stack(sums).sum(0).real


@torch.no_grad()
@full_precision()
def residual_squares(
    psi: SlaterSum,
    prepared: Evaluator,
    energy: float,
    maps: Maps | None = None,
    *,
    single: bool = False,
) -> Tensor:
    """<r|M|r> (T,) for maps M that commute with the projector, over the working orbitals.

    Without maps it is <r|r>, shape (1,). The state is normalised first.
    """
    terms = [
        weight * _unnormalised(psi, replace(prepared, projector=summand), energy, maps, single)
        for weight, summand in prepared.projector.summands
    ]
    return torch.stack(terms).sum(0) / norm_square(psi)


def rounding_error(prepared: Evaluator) -> float:
    """How far below zero rounding alone can take a variance, or minus a correction."""
    focks = prepared.integrals.fock(prepared.integrals.density)
    largest = max(float(x.abs().max()) for x in focks)
    return ROUNDING * max(1.0, largest / _ORDINARY_LEVEL) ** 2


def residual_cost(like: SlaterSum, prepared: Evaluator, n_dets: int, n_maps: int) -> float:
    """The cost of `residual_squares` for that many determinants of this kind, in single precision.

    The unit is that of `kernels.elements.gradient_cost`.
    """
    shapes = [(u.shape[2], u.shape[1] - u.shape[2]) for u in like.orbitals]
    electrons = sum(like.n_electrons)
    size = like.orbitals[0].shape[1]
    transform = 2 * prepared.integrals.two_body.transform_cost(electrons)[0]
    transform += _TRANSFORM_COST * electrons**2 * size**3
    single = like.coeffs.detach().to(torch.complex64)
    total = 0.0
    for _, summand in prepared.projector.summands:
        pairs = n_dets * (n_dets + 1) // 2 * summand.n_images * n_maps
        n_flips = summand.factors[0].linear.n_images
        sharing = summand.n_images * n_maps // n_flips
        total += pairs * square_cost(shapes, summand.rotates_spin, sharing, single)
        total += n_dets * (1 + n_flips) * transform
    return total
