"""Where the electrons of a state are: the start of the walkers, and the targets of their jumps.

The state is written over Löwdin's orthogonalised atomic orbitals, each of which belongs to one
atom. A string drawn from it says how many electrons of each spin every atom holds, with the
state's own correlations between the atoms. Each electron is then placed in a round Gaussian cloud
of the size of its atomic orbital.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nosd_torch.kernels.amplitudes import occupied_orbitals
from nosd_torch.kernels.linalg import orthonormalise, random_normal
from nosd_torch.vmc.draws import weighted_choice
from nosd_torch.vmc.occupation.mixture import Mixture, Redraws
from nosd_torch.vmc.real_space.wavefunction import RealSpace

_EVEN_SHARE = 0.1  # of the jumps goes evenly to all atomic orbitals, so that none is out of reach


class Clouds(NamedTuple):
    """A probability density that is a sum of round Gaussians."""

    centres: Tensor  # (C, 3)
    widths: Tensor  # (C,): the standard deviation along each axis
    weights: Tensor  # (C,), which add up to one

    def points_in(self, chosen: Tensor, rng: torch.Generator) -> Tensor:
        """One point (..., 3) in each of the clouds with these indices (...)."""
        noise = random_normal((*chosen.shape, 3), self.centres, rng, real=True)
        return self.centres[chosen] + self.widths[chosen][..., None] * noise

    def draw(self, shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
        """Independent points (*shape, 3) from the whole density."""
        return self.points_in(weighted_choice(self.weights, shape, rng), rng)

    def log_density(self, points: Tensor) -> Tensor:
        """The logarithm (...) of the density at points (..., 3), up to a constant."""
        squares = sum((points[..., k, None] - self.centres[:, k]).square() for k in range(3))
        heights = (self.weights / self.widths**3).log()
        return (heights - squares / (2 * self.widths**2)).logsumexp(-1)

    def merged(self) -> "Clouds":
        """The same density with equal clouds, such as the three of a p shell, joined into one."""
        shapes = torch.cat([self.centres, self.widths[:, None]], dim=1).round(decimals=4)
        distinct, index = shapes.unique(dim=0, return_inverse=True)
        members = torch.nn.functional.one_hot(index, len(distinct)).to(self.weights)
        return Clouds(distinct[:, :3], distinct[:, 3], self.weights @ members)


def _lowdin_transform(mol: Any) -> Tensor:
    """The matrix (AOs, AOs) from coefficients of atomic orbitals to those of Löwdin's orbitals."""
    overlap = mol.intor_symmetric("int1e_ovlp")
    norms = np.sqrt(overlap.diagonal())  # Cartesian orbitals are not normalised
    values, vectors = np.linalg.eigh(overlap / np.outer(norms, norms))
    return torch.from_numpy((vectors * np.sqrt(values.clip(min=0))) @ vectors.T * norms)


def _orbital_widths(mol: Any) -> Tensor:
    """For each atomic orbital, the width of the round Gaussian with the same mean of r^2."""
    squares = mol.intor("int1e_r2_origi", comp=1).diagonal()  # r counts from the orbital's atom
    return torch.from_numpy(np.sqrt(squares / mol.intor_symmetric("int1e_ovlp").diagonal() / 3))


class StateDensity:
    """A state over Löwdin's orbitals, with the cloud that stands for each of them."""

    @torch.no_grad()
    def __init__(self, space: RealSpace) -> None:
        mol = space.molecule.build()
        self.terms = space.terms()
        device = space.basis.device
        transform = _lowdin_transform(mol).to(device, torch.complex128)
        blocks = tuple(transform @ u.to(transform).movedim(2, 0) for u in self.terms.orbitals)
        if self.terms.joint:
            blocks = (torch.cat(blocks, dim=1),)
        orbitals, _, factor = orthonormalise(blocks)
        self.mixture = Mixture(self.terms.weights * factor, orbitals)
        populations = self.mixture.occupations().view(2, -1).sum(0)
        self.clouds = Clouds(
            centres=space.gaussians.centres[space.gaussians.atoms].double(),
            widths=_orbital_widths(mol).to(device),
            weights=(1 - _EVEN_SHARE) * populations / populations.sum() + _EVEN_SHARE / mol.nao,
        )

    def _log_amplitude(self, strings: Tensor) -> Tensor:
        return self.terms.total(self.mixture.amplitudes(strings) @ self.mixture.coeffs).abs().log()

    def positions(self, count: int, rng: torch.Generator) -> Tensor:
        """Configurations (count, n, 3) with the state's own distribution over the atoms."""
        counts = self.terms.counts
        weights = self.clouds.weights
        most_populated = torch.eye(len(weights), device=weights.device)[:, (-weights).argsort()]
        fallback = Mixture.of_determinant(
            tuple(most_populated[:, :n] for n in counts), weights.device
        )
        strings = Redraws(self.mixture, self._log_amplitude, counts[0]).start(fallback, count, rng)
        occupied = [
            occupied_orbitals(block, n)
            for block, n in zip(strings.chunk(2, dim=1), counts, strict=True)
        ]
        return self.clouds.points_in(torch.cat(occupied, dim=1), rng)
