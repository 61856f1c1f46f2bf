"""The electron-nucleus cusp that Gaussian orbitals lack."""

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor, nn

from nosd_torch.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.vmc.real_space.walkers import can_read_freely

_DEGREE = 40
_REACH = 0.8  # bohr, divided by the nuclear charge


class NuclearCusp(nn.Module):
    """A fixed chi_A(r) that gives the orbitals the logarithmic slope -Z near each nucleus.

    Its slope is -Z less that of the root of the density, faded out within a short range. So it also
    irons out the ripples of the tight Gaussians, which cause most of the local energy's variance.
    """

    reach: Tensor  # (atoms,)
    series: Tensor  # (3, atoms, terms): Chebyshev coefficients of chi and of two derivatives

    def __init__(self, ham: Hamiltonian) -> None:
        super().__init__()
        molecule = molecule_of(ham, "A Jastrow factor")
        mol, core = molecule.build(), molecule.core_coeff
        occupied = np.hstack(
            [core, core, *(molecule.mo_coeff @ u.numpy() for u in ham.reference.occupied)]
        )
        nodes, axes = chebyshev.chebpts2(_DEGREE + 1), np.vstack([np.eye(3), -np.eye(3)])
        x, reach = (nodes + 1) / 2, _REACH / mol.atom_charges().clip(min=1)
        series = np.zeros((3, mol.natm, _DEGREE + 2))
        bare = set(np.flatnonzero(mol.atom_charges())) - set(mol._ecpbas[:, 0])
        self.needed = bool(bare)
        for atom in bare:
            points = mol.atom_coord(atom) + (reach[atom] * x[:, None, None] * axes).reshape(-1, 3)
            values = (
                mol.eval_gto("GTOval_cart_deriv1" if mol.cart else "GTOval_sph_deriv1", points)
                @ occupied
            )
            values = values.reshape(4, len(x), len(axes), -1)
            own = np.einsum("rdi,crdi,dc->r", values[0], values[1:], axes) / (
                np.square(values[0]).sum((1, 2)) + 1e-30
            )
            slope = chebyshev.chebfit(
                nodes, (-mol.atom_charge(atom) - own) * (1 - x**3) ** 3, _DEGREE
            )
            series[0, atom] = chebyshev.chebint(slope, lbnd=1, scl=reach[atom] / 2)
            series[1, atom, :-1], series[2, atom, :-2] = (
                slope,
                chebyshev.chebder(slope, scl=2 / reach[atom]),
            )
        self.register_buffer("reach", torch.from_numpy(reach))
        self.register_buffer("series", torch.from_numpy(series))

    def forward(self, distances: Tensor) -> Tensor:
        """chi, chi' and chi'', shape (3, ..., atoms), for distances (..., atoms)."""
        inside = distances < self.reach
        angles = torch.where(inside, 2 * distances / self.reach - 1, 0).acos()
        orders = torch.arange(self.series.shape[2], device=angles.device)
        return (
            torch.einsum("...ak,dak->d...a", (angles[..., None] * orders).cos(), self.series)
            * inside
        )

    def inside(self, distances: Tensor) -> Tensor:
        """The same as `forward`, but faster on a CPU. It cannot be used under `vmap`.

        Only the few distances within reach are evaluated, unless finding them waits for a device.
        """
        if not can_read_freely(distances):
            return self.forward(distances)
        result = distances.new_zeros(3, *distances.shape)
        within = distances < self.reach
        near = within.nonzero(as_tuple=True)
        angles = (2 * distances[near] / self.reach[near[-1]] - 1).acos()
        orders = torch.arange(self.series.shape[2], device=angles.device)
        terms = self.series[:, near[-1]] * (angles[:, None] * orders).cos()
        result[:, within] = terms.sum(2)
        return result
