"""A state as other representations need it: a plain sum, with the frozen core put back."""

from typing import NamedTuple

import torch
from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.molecule import Molecule
from nosd_torch.kernels.linalg import eye, orthonormalise
from nosd_torch.kernels.types import Blocks, to_double


class PlainSum(NamedTuple):
    """sum_k coeffs[k] |up[k]> |down[k]>, with orthonormal orbitals in each determinant."""

    coeffs: Tensor  # (K,)
    up: Tensor  # (K, m, n_up)
    down: Tensor  # (K, m, n_down)


def with_core(dets: Blocks, n_core: int) -> Blocks:
    """Put doubly occupied orbitals in front of the rows and columns of unrestricted blocks."""
    blocks = tuple(u.new_zeros(len(u), n_core + u.shape[1], n_core + u.shape[2]) for u in dets)
    for block, u in zip(blocks, dets, strict=True):
        block[:, :n_core, :n_core], block[:, n_core:, n_core:] = eye(n_core, u), u
    return blocks


def orbitals_with_core(molecule: Molecule) -> Tensor:
    """The frozen orbitals, then the Hamiltonian's, over the atomic orbitals."""
    return torch.cat([torch.from_numpy(x) for x in (molecule.core_coeff, molecule.mo_coeff)], dim=1)


def require_unrestricted(psi: SlaterSum, purpose: str) -> None:
    """Refuse a state whose images are generalised determinants."""
    if len(psi.orbitals) == 1 or psi.projector.rotates_spin:
        raise InputError(
            f"{purpose} needs unrestricted determinants, but this state is generalised or "
            "projected on total spin. Solve again without those options; start=result keeps a "
            "projected state's orbitals."
        )


def plain_sum(psi: SlaterSum, molecule: Molecule | None, purpose: str) -> PlainSum:
    """The images written out on the CPU, over `orbitals_with_core` if there is a molecule."""
    require_unrestricted(psi, purpose)
    expanded = psi.expand().cpu().requires_grad_(False)
    dets, _, factor = orthonormalise(to_double(tuple(expanded.orbitals)))
    return PlainSum(
        expanded.coeffs * factor, *with_core(dets, molecule.core_coeff.shape[1] if molecule else 0)
    )
