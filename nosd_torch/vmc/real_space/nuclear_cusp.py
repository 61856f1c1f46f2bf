"""The electron-nucleus cusp that Gaussian orbitals lack."""

from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor, nn

from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.system.types import Array
from nosd_torch.vmc.real_space.walkers import can_read_freely

_DEGREE = 40  # of the Chebyshev series of the slope
_TINY = 1e-30  # keeps the density on an empty atom from being zero
_REACH = 0.8  # bohr, divided by the nuclear charge


def _series(mol: Any, occupied: Array, atom: int, reach: float) -> Array:
    """The Chebyshev coefficients (3, terms) of chi, chi' and chi'' for one nucleus.

    `occupied` (AOs, n) holds the mean field's orbitals of both spins.
    """
    nodes = chebyshev.chebpts2(_DEGREE + 1)
    x = (nodes + 1) / 2  # the distance from the nucleus, in units of the reach
    axes = np.vstack([np.eye(3), -np.eye(3)])
    points = mol.atom_coord(atom) + (reach * x[:, None, None] * axes).reshape(-1, 3)
    values = mol.eval_gto("GTOval_cart_deriv1" if mol.cart else "GTOval_sph_deriv1", points)
    values = (values @ occupied).reshape(4, len(x), len(axes), -1)
    density = np.square(values[0]).sum((1, 2)) + _TINY
    own_slope = np.einsum("rdi,crdi,dc->r", values[0], values[1:], axes) / density
    fading = (1 - x**3) ** 3
    slope = chebyshev.chebfit(nodes, (-mol.atom_charge(atom) - own_slope) * fading, _DEGREE)
    series = np.zeros((3, _DEGREE + 2))
    series[0] = chebyshev.chebint(slope, lbnd=1, scl=reach / 2)
    series[1, :-1] = slope
    series[2, :-2] = chebyshev.chebder(slope, scl=2 / reach)
    return series


class NuclearCusp(nn.Module):
    """A fixed term chi_A(r) that gives the orbitals the logarithmic slope -Z near each nucleus.

    Its slope is -Z less the logarithmic slope of the square root of the density, faded out within a
    short range. So it also removes the ripples of the tight Gaussians, which cause most of the
    variance of the local energy. Atoms with an ECP and ghost atoms get no such term.
    """

    reach: Tensor  # (atoms,)
    series: Tensor  # (3, atoms, terms): Chebyshev coefficients of chi and of two derivatives

    def __init__(self, ham: Hamiltonian) -> None:
        super().__init__()
        molecule = molecule_of(ham, "A Jastrow factor")
        mol = molecule.build()
        active = [molecule.mo_coeff @ u.numpy() for u in ham.reference.occupied]
        occupied = np.hstack([molecule.core_coeff, molecule.core_coeff, *active])
        reach = _REACH / mol.atom_charges().clip(min=1)
        series = np.zeros((3, mol.natm, _DEGREE + 2))
        without_ecp = set(mol.atom_charges().nonzero()[0].tolist()) - set(mol._ecpbas[:, 0])
        for atom in without_ecp:
            series[:, atom] = _series(mol, occupied, atom, reach[atom])
        self.needed = bool(without_ecp)
        self.register_buffer("reach", torch.from_numpy(reach))
        self.register_buffer("series", torch.from_numpy(series))

    def _polynomials(self, fractions: Tensor) -> Tensor:
        """The Chebyshev polynomials (..., terms) at distances (...) in units of the reach."""
        orders = torch.arange(self.series.shape[2], device=fractions.device)
        return ((2 * fractions - 1).acos()[..., None] * orders).cos()

    def forward(self, distances: Tensor) -> Tensor:
        """chi, chi' and chi'', shape (3, ..., atoms), for distances (..., atoms)."""
        inside = distances < self.reach
        polynomials = self._polynomials((distances / self.reach).where(inside, 0.5))
        return torch.einsum("...ak,dak->d...a", polynomials, self.series) * inside

    def inside(self, distances: Tensor) -> Tensor:
        """The same as `forward`, but faster on a CPU. It cannot be used under `vmap`.

        Only the few distances within reach are evaluated, unless finding them waits for a device.
        """
        if not can_read_freely(distances):
            return self.forward(distances)
        result = distances.new_zeros(3, *distances.shape)
        within = distances < self.reach
        near = within.nonzero(as_tuple=True)
        polynomials = self._polynomials(distances[near] / self.reach[near[-1]])
        result[:, within] = (self.series[:, near[-1]] * polynomials).sum(2)
        return result
