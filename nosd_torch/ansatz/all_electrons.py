"""A state as other programs need it: a plain sum, with the frozen core put back."""

from typing import NamedTuple

import torch
from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum, unit_form
from nosd_torch.errors import InputError, option
from nosd_torch.kernels.linalg import eye, generalise
from nosd_torch.kernels.types import Blocks
from nosd_torch.system.hamiltonian.molecule import Molecule


class PlainSum(NamedTuple):
    """sum_k coeffs[k] |up[k]> |down[k]>, with orthonormal orbitals in each determinant."""

    coeffs: Tensor  # (K,)
    up: Tensor  # (K, m, n_up)
    down: Tensor  # (K, m, n_down)

    def generalised(self) -> Tensor:
        """The same determinants as one block (K, 2m, n)."""
        return generalise((self.up, self.down))[0]

    def embedded(self, n_core: int, size: int) -> "PlainSum":
        """The sum among `size` orbitals: first a doubly occupied core, and last the empty ones."""
        blocks = with_core((self.up, self.down), n_core)
        pad = torch.nn.functional.pad
        return PlainSum(self.coeffs, *(pad(u, (0, 0, 0, size - u.shape[1])) for u in blocks))


def with_core(dets: Blocks, n_core: int) -> Blocks:
    """Add `n_core` doubly occupied orbitals to determinants (N, m, o).

    They come first among the columns, and first among the rows of each spin.
    """
    spins = 2 // len(dets)  # in each block
    added = spins * n_core  # orbitals in each block
    blocks = []
    for u in dets:
        block = u.new_zeros(len(u), spins, n_core + u.shape[1] // spins, added + u.shape[2])
        block[:, :, :n_core, :added] = eye(added, u).unflatten(0, (spins, n_core))
        block[:, :, n_core:, added:] = u.unflatten(1, (spins, -1))
        blocks.append(block.flatten(1, 2))
    return tuple(blocks)


def orbitals_with_core(molecule: Molecule) -> Tensor:
    """The frozen orbitals, then the Hamiltonian's, over the atomic orbitals."""
    return torch.cat([torch.from_numpy(x) for x in (molecule.core_coeff, molecule.mo_coeff)], dim=1)


def require_unrestricted(psi: SlaterSum, purpose: str) -> None:
    """Refuse a state of generalised determinants."""
    if len(psi.orbitals) == 1:
        raise InputError(
            f"{purpose} needs unrestricted determinants, but this state is generalised. Solve "
            f"again without {option('generalised')}."
        )


def plain_sum(psi: SlaterSum, molecule: Molecule | None) -> PlainSum:
    """Write out all images of a state without spin rotations, on the CPU.

    Given a molecule, its frozen core is put back, and the rows are its `orbitals_with_core`.
    """
    coeffs, dets = unit_form(psi.expand().cpu())
    return PlainSum(coeffs, *with_core(dets, molecule.core_coeff.shape[1] if molecule else 0))
