"""Semi-local pseudopotentials, such as ccECP and BFD.

    V psi / psi = v(r) + sum_l v_l(r) (2l + 1) <P_l(cos angle) psi(moved) / psi>

The mean is over the sphere through the electron, on a grid that is rotated at random each time.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nosd_torch.errors import InputError
from nosd_torch.kernels.linalg import random_normal
from nosd_torch.vmc.real_space.gaussians import LOWEST_EXPONENT
from nosd_torch.vmc.real_space.walkers import Walkers

_NEGLIGIBLE = 1e-12  # hartree
_STRONG = 0.05  # hartree; a sampler visits weaker channels only now and then, with more weight


def sphere(highest: int) -> Tensor:
    """Points (P, 3) of equal weight: an octahedron for an s channel alone, else an icosahedron."""
    if highest < 1:
        first: list[list[float]] = [[1, 0, 0], [-1, 0, 0]]
    else:
        golden = (1 + math.sqrt(5)) / 2
        first = [[0, a, b * golden] for a in (1, -1) for b in (1, -1)]
    points = torch.tensor(first, dtype=torch.float64, device="cpu")
    return torch.cat([points.roll(k, 1) for k in range(3)]) / points[0].norm()


def randomly_rotated(points: Tensor, count: int, rng: torch.Generator) -> Tensor:
    """That many copies (count, P, 3) of points (P, 3), each rotated by a random quaternion."""
    normal = random_normal((count, 1, 4), points, rng, real=True)
    quaternion = torch.nn.functional.normalize(normal, dim=2)
    axis = quaternion[..., 1:]
    points = points[None]
    cross = torch.linalg.cross(axis, points)
    moved: Tensor = points + 2 * (quaternion[..., :1] * cross + torch.linalg.cross(axis, cross))
    return moved


class Pseudopotential(NamedTuple):
    """One atom's potential, with the channels sum_t w[t] r^powers[t] exp(-exponents[t] r^2).

    The local channel comes first, and then those of the angular momenta 0, 1 and so on.
    """

    centre: Tensor  # (3,)
    powers: Tensor  # (terms,)
    exponents: Tensor  # (terms,)
    weights: Tensor  # (terms, 1 + channels): the w of each channel

    def energy(self, walkers: Walkers, electron: int, rng: torch.Generator, thin: bool) -> Tensor:
        """One electron's energy (W,). With `thin`, Russian roulette skips most weak channels."""
        centre, powers, exponents, weights = (x.to(walkers.positions) for x in self)
        offsets = walkers.positions[:, electron] - centre
        r = offsets.norm(dim=1, keepdim=True)
        channels = (powers * r.log() - exponents * r**2).clamp(min=LOWEST_EXPONENT).exp() @ weights
        total = channels[:, 0].to(walkers.log.dtype)
        if channels.shape[1] == 1:
            return total
        strength = channels[:, 1:].abs().sum(1)
        chance = (strength / _STRONG).clamp(max=1) if thin else (strength > _NEGLIGIBLE).to(r)
        draws = torch.rand(len(r), device="cpu", generator=rng).to(r)
        near = (draws < chance).nonzero()[:, 0]
        if not len(near):
            return total
        directions = randomly_rotated(sphere(channels.shape[1] - 2).to(r), len(near), rng)
        cosines = (directions * (offsets / r)[near, None]).sum(2)
        degrees = torch.arange(channels.shape[1] - 1).to(r)
        legendre = torch.special.legendre_polynomial_p(cosines[:, :, None], degrees)
        kernel = (legendre * ((2 * degrees + 1) * channels[near, None, 1:])).sum(2)
        ratios = walkers.ratios(electron, centre + r[near, None] * directions, near)
        total[near] += (kernel * ratios).mean(1) / chance[near]
        return total


def pseudopotentials(mol: Any) -> dict[int, Pseudopotential]:
    """The ECPs of a PySCF molecule, by the index of their atom."""
    from pyscf.gto import mole

    found = {}
    table = mol._ecpbas
    if mol._pseudo or table[:, mole.SO_TYPE_OF].any():
        raise InputError(
            "Real space takes scalar semi-local ECPs, not GTH or spin-orbit potentials. Use one "
            "such as ccecp or bfd."
        )
    for atom in sorted(set(table[:, mole.ATOM_OF].tolist())):
        rows = [
            (
                row[mole.RADI_POWER] - 2,
                *mol._env[row[[mole.PTR_EXP, mole.PTR_COEFF]] + k],
                row[mole.ANG_OF] + 1,
            )
            for row in table[table[:, mole.ATOM_OF] == atom]
            for k in range(row[mole.NPRIM_OF])
        ]
        powers, exponents, sizes, channels = torch.tensor(rows, dtype=torch.float64, device="cpu").T
        weights = sizes[:, None] * torch.nn.functional.one_hot(channels.long())
        while weights.shape[1] > 1 and not weights[:, -1].any():  # hydrogen's channel is empty
            weights = weights[:, :-1]
        centre = torch.from_numpy(mol.atom_coord(atom))
        found[atom] = Pseudopotential(centre, powers, exponents, weights)
    return found
