"""The Heisenberg model of the open shells of a high-spin solution, each with one electron.

H = E + sum_{i<j} c_ij (P_ij - 1), where E is the high-spin energy, P_ij exchanges the spins of two
localised orbitals, and c_ij is their Ising coupling.
"""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import complement, seeded
from nosd_torch.system.meanfield.localised import OpenShells, ising_couplings
from nosd_torch.system.meanfield.reference import canonical
from nosd_torch.system.meanfield.small_ci import Strings
from nosd_torch.system.meanfield.survey import Survey
from nosd_torch.system.types import Array

_FEWEST_SPINS = 4  # fewer are recoupled by single excitations
_MOST_STATES = 1000  # twelve spins have 924 with M = 0
_IN_IRREP = 0.3  # the least weight in an irrep; localised orbitals do not keep all the symmetry


class SpinModel(NamedTuple):
    """H and S^2 between the determinants `strings`, over closed, open and empty `orbitals`."""

    hamiltonian: Array
    spin_square: Array
    strings: Strings
    orbitals: Tensor  # (m, m)

    def adapted_basis(self, operations: Tensor, characters: Sequence[complex]) -> Array:
        """The combinations (determinants, n) with these characters under operations (g, m, m)."""
        up, down = np.split(self.strings, 2, axis=1)
        is_open = up[0] != down[0]
        shells = self.orbitals[:, is_open]
        blocks = [np.nonzero(x[:, is_open])[1].reshape(len(x), -1) for x in (up, down)]
        projector = np.eye(len(up))
        for moved, character in zip(shells.T @ operations @ shells, characters, strict=True):
            image = math.prod(
                np.array([np.linalg.det(moved.numpy()[bra][:, x].swapaxes(0, 1)) for bra in x])
                for x in blocks
            )
            projector = (projector + character.real * image @ projector) / 2
        weights, vectors = np.linalg.eigh(projector + projector.T)
        return np.asarray(vectors[:, weights > 2 * _IN_IRREP])


def spin_model(integrals: Integrals, survey: Survey, counts: tuple[int, int]) -> SpinModel | None:
    """The model for these up and down electrons, unless the spins are too few or too many.

    The open shells are the magnetic ones. If those are few, weak bonds are opened too.
    """
    higher = sorted(survey.solutions, key=lambda x: (x is not survey.high_spin, -abs(x.spin)))
    for high in (x for x in higher if abs(x.spin) >= max(_FEWEST_SPINS, abs(np.subtract(*counts)))):
        size = abs(high.spin)
        n_up = counts[0] - min(high.determinant.counts)
        if math.comb(size, n_up) <= _MOST_STATES:
            occupied = sorted(high.determinant.occupied, key=lambda x: -x.shape[1])
            shells = OpenShells.of(integrals, canonical(integrals, tuple(occupied)), seeded(0))
            return _model(shells, high.energy, n_up)
    return None


def _model(shells: OpenShells, energy: float, n_up: int) -> SpinModel:
    opened = torch.cat(shells.centres, dim=1)
    filled = torch.cat([shells.closed, opened], dim=1)
    size, n_closed = opened.shape[1], shells.closed.shape[1]
    ups = np.array([np.isin(range(size), x) for x in combinations(range(size), n_up)], dtype=float)
    signs = (-1) ** (ups @ np.arange(size))  # from putting a determinant's up orbitals first
    is_exchange = (ups @ ups.T == n_up - 1) * np.outer(signs, signs)

    def exchanges(couplings: Array) -> Array:
        """sum_{i<j} c_ij (P_ij - 1), for couplings (k, k) with a zero diagonal."""
        inner = ups @ couplings @ ups.T
        of_pair = inner - (inner.diagonal() + inner.diagonal()[:, None]) / 2
        return np.asarray(is_exchange * of_pair - np.diag((ups @ couplings * (1 - ups)).sum(1)))

    unit = np.eye(len(ups))
    couplings = ising_couplings(shells.integrals, shells.closed, opened)[0].numpy()
    padding = (0, 0), (n_closed, len(filled) - n_closed - size)
    strings = [np.pad(x, padding, constant_values=(1, 0)) for x in (ups, 1 - ups)]
    return SpinModel(
        energy * unit + exchanges(couplings),
        size * (size + 2) / 4 * unit + exchanges(1 - np.eye(size)),
        np.hstack(strings).astype(bool),
        torch.cat([filled, complement(filled)], dim=1),
    )
