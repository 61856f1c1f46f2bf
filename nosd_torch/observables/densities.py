"""Density matrices in PySCF's conventions, and what follows from them."""

from collections.abc import Callable
from functools import reduce

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.kernels.linalg import real_matmul
from nosd_torch.kernels.pairs import Rows, bra_runs
from nosd_torch.kernels.types import Blocks, take
from nosd_torch.kernels.wick import one_body_sum, two_body_sum
from nosd_torch.kernels.workers import sum_over_bras
from nosd_torch.observables.evaluator import check_fit
from nosd_torch.observables.operators import (
    Sandwich,
    checked_finite,
    half_projected,
    norm_square,
    written_out,
)

_Kernel = Callable[[Blocks, Tensor, Blocks, Tensor], Blocks]


def _by_spin(sides: Sandwich, kernel: _Kernel) -> Tensor:
    """(up, down) or (up-up, up-down, down-down), stacked."""
    size, entries = sides.bras[0].shape[1], sum(u[0].numel() for u in sides.bras)
    numbers = entries * (4 * len(sides.ket_coeffs) + (kernel is two_body_sum) * 3 * size**2)

    def term(rows: Rows) -> Tensor:
        blocks = kernel(
            take(sides.bras, rows), sides.bra_coeffs[rows], sides.kets, sides.ket_coeffs
        )
        if len(sides.bras) == 2:
            return torch.stack(blocks)
        up, down = slice(size // 2), slice(size // 2, None)
        if blocks[0].ndim == 2:
            return torch.stack([blocks[0][s, s] for s in (up, down)])
        return torch.stack([blocks[0][s, s, t, t] for s, t in ((up, up), (up, down), (down, down))])

    def work(share: list[int]) -> Tensor:
        terms = (term(rows) for _, rows in bra_runs(share, numbers, sides.ket_coeffs))
        return reduce(Tensor.add_, terms) if share else 0 * term(slice(1))

    return sum_over_bras(work, len(sides.bra_coeffs), sides.bra_coeffs.device)


def _spin_exchanged(stack: Tensor) -> Tensor:
    return stack.flip(0) if len(stack) == 2 else stack.flip(0).permute(0, 3, 4, 1, 2)


def _density(psi: SlaterSum, bra: SlaterSum | None, by_spin: bool, kernel: _Kernel) -> Tensor:
    """A state's own density needs the images on one side only, and then a mean over the group."""
    projector = psi.projector
    if bra is not None or (by_spin and projector.rotates_spin):
        stack = _by_spin(written_out(bra or psi, psi), kernel)
    else:
        stack = _by_spin(half_projected(psi), kernel) / norm_square(psi)
        for generator, order in zip(
            projector.generators.to(stack.device), projector.orders, strict=True
        ):
            moved, total = stack, stack
            for _ in range(order - 1):
                for _ in range(stack.ndim - 1):
                    moved = (
                        real_matmul(generator, moved.flatten(2))
                        .view_as(moved)
                        .movedim(1, -1)
                        .contiguous()
                    )
                total = total + moved
            stack = total / order
        stack = (stack + _spin_exchanged(stack)) / 2 if projector.flip else stack
        stack = stack.real.to(stack.dtype) if projector.conjugate else stack
    checked_finite(stack, "The density matrix")
    if by_spin:
        return stack
    return stack.sum(0) if len(stack) == 2 else stack.sum(0) + _spin_exchanged(stack)[1]


def rdm1(psi: SlaterSum, *, bra: SlaterSum | None = None, by_spin: bool = False) -> Tensor:
    """dm1[p, q] = <bra|q+ p|psi> for normalised states, complex. `bra` defaults to psi.

    The spins are summed, or with `by_spin` stacked as (up, down).
    """
    return _density(psi, bra, by_spin, one_body_sum)


def rdm2(psi: SlaterSum, *, bra: SlaterSum | None = None, by_spin: bool = False) -> Tensor:
    """dm2[p, q, r, s] = <bra|p+ r+ s q|psi> for normalised states, complex. `bra` defaults to psi.

    The spins are summed, or with `by_spin` stacked as (up-up, up-down, down-down).
    """
    return _density(psi, bra, by_spin, two_body_sum)


def natural_orbitals(psi: SlaterSum) -> tuple[Tensor, Tensor]:
    """Falling occupations, and the orbitals as columns, from the real part of the density."""
    occupations, orbitals = torch.linalg.eigh(rdm1(psi).real)
    return occupations.flip(0), orbitals.flip(1)


def dipole(
    psi: SlaterSum, ham: Hamiltonian, *, bra: SlaterSum | None = None
) -> NDArray[np.float64 | np.complex128]:
    """The dipole moment about the origin in atomic units, nuclei and frozen core included.

    With `bra` it is the transition dipole, which is complex.
    """
    check_fit(psi, ham)
    molecule = molecule_of(ham, "A dipole moment")
    mol, density = molecule.build(), rdm1(psi, bra=bra).cpu().numpy()
    position, core, active = mol.intor("int1e_r"), molecule.core_coeff, molecule.mo_coeff
    fixed = mol.atom_charges() @ mol.atom_coords() - 2 * np.einsum(
        "xpq,pq->x", position, core @ core.T
    )
    moment = fixed * density.trace() / sum(psi.n_electrons) - np.einsum(
        "xpq,qp->x", active.T @ position @ active, density
    )
    return np.asarray(moment.real if bra is None else moment)
