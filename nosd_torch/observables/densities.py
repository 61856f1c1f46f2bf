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
    size = sides.bras[0].shape[1]
    entries = sum(u[0].numel() for u in sides.bras)
    numbers = 4 * entries * len(sides.ket_coeffs)
    if kernel is two_body_sum:
        numbers += 3 * entries * size**2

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
    r"""The one-body density matrix, or transition density matrix, in PySCF's convention.

    $$\gamma_{pq} = \langle \mathrm{bra}|a_q^\dagger a_p|\Psi\rangle$$

    Both states are normalised first. A frozen core is left out.

    Args:
        psi: The state.
        bra: Another state of the same system, for a transition density. By default it is `psi`.
        by_spin: Whether to keep the two spins apart instead of summing them.

    Returns:
        A complex tensor (m, m) for m orbitals, or with `by_spin` (2, m, m) for up and down.

    Examples:
        >>> round(nosd.rdm1(psi).trace().real.item(), 6)
        2.0
    """
    return _density(psi, bra, by_spin, one_body_sum)


def rdm2(psi: SlaterSum, *, bra: SlaterSum | None = None, by_spin: bool = False) -> Tensor:
    r"""The two-body density matrix, or transition density matrix, in PySCF's convention.

    $$\Gamma_{pqrs} = \langle \mathrm{bra}|a_p^\dagger a_r^\dagger a_s a_q|\Psi\rangle$$

    Here p and q have one spin, and so have r and s. Both states are normalised first. A frozen core
    is left out.

    Args:
        psi: The state.
        bra: Another state of the same system, for a transition density. By default it is `psi`.
        by_spin: Whether to keep the spins apart instead of summing them.

    Returns:
        A complex tensor (m, m, m, m) for m orbitals, or with `by_spin` a stack of three such
        tensors: up-up, up-down and down-down.

    Examples:
        The trace counts the ordered pairs of electrons.

        >>> round(torch.einsum("pprr->", nosd.rdm2(psi)).real.item(), 6)
        2.0
    """
    return _density(psi, bra, by_spin, two_body_sum)


def natural_orbitals(psi: SlaterSum) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of the real part of the spin-summed one-body density.

    Args:
        psi: The state.

    Returns:
        The occupations (m,), which fall from at most 2, and the natural orbitals as the columns of
        a real matrix (m, m) over the Hamiltonian's orbitals.

    Examples:
        >>> occupations, orbitals = nosd.natural_orbitals(psi)
        >>> round(occupations[0].item(), 1)
        2.0
    """
    occupations, orbitals = torch.linalg.eigh(rdm1(psi).real)
    return occupations.flip(0), orbitals.flip(1)


def dipole(
    psi: SlaterSum, ham: Hamiltonian, *, bra: SlaterSum | None = None
) -> NDArray[np.float64 | np.complex128]:
    r"""The dipole moment about the origin, with the nuclei and a frozen core included.

    $$\mu = \langle \mathrm{bra}|\sum_A Z_A \mathbf R_A - \sum_i \mathbf r_i|\Psi\rangle$$

    Args:
        psi: The state.
        ham: Its Hamiltonian, which must come from a molecule.
        bra: Another state of the same system, for a transition dipole. By default it is `psi`.

    Returns:
        The three components in atomic units. They are real, or complex if `bra` is given.

    Examples:
        >>> np.abs(nosd.dipole(psi, ham)).round(3).tolist()
        [0.0, 0.0, 0.0]
    """
    check_fit(psi, ham)
    molecule = molecule_of(ham, "A dipole moment")
    mol = molecule.build()
    position = mol.intor("int1e_r")
    core, active = molecule.core_coeff, molecule.mo_coeff
    density = rdm1(psi, bra=bra).cpu().numpy()
    of_nuclei = mol.atom_charges() @ mol.atom_coords()
    of_core = -2 * np.einsum("xpq,pq->x", position, core @ core.T)
    of_active = -np.einsum("xpq,qp->x", active.T @ position @ active, density)
    # The trace is the number of electrons times the overlap of the two states.
    moment = (of_nuclei + of_core) * density.trace() / sum(psi.n_electrons) + of_active
    return np.asarray(moment.real if bra is None else moment)
