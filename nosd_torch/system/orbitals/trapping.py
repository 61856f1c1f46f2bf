"""Mixed valence: an electron or a hole that symmetry shares between metals may settle on one.

The other orbitals then relax around it, which gains tens of mHa. An active space of d shells cannot
describe that relaxation in symmetric orbitals, so its lowest CASSCF solution breaks the symmetry.
"""

from collections.abc import Iterator

import numpy as np

from nosd_torch.system.orbitals.descent import Determinant, HartreeFock
from nosd_torch.system.orbitals.labels import OF_THE_METAL, AtomicOrbitals, by_weight

_SHARED = 0.15, 0.65  # the weight on one metal of an orbital that several metals share
_ON_ONE = 0.7  # and the least weight there once it is trapped
_LEAST_GAIN = 0.005  # hartree; correlation within the active space restores a slighter breaking


def _starts(hf: HartreeFock, known: Determinant, shells: AtomicOrbitals) -> Iterator[Determinant]:
    """Mix a shared full or empty orbital with the open shells, so that it lies on one metal."""
    for atom in np.unique(shells.atoms):
        own = shells.overlaps[:, shells.atoms == atom]
        for side, least in zip((0, 2), OF_THE_METAL, strict=True):
            blocks = known.blocks()
            weights, orbitals = by_weight(blocks[side], shells.overlaps)
            shares, of_metals = by_weight(orbitals[:, weights > least], own)
            for k in np.flatnonzero((shares > _SHARED[0]) & (shares < _SHARED[1]))[:1]:
                shared = of_metals[:, k]
                space = np.column_stack([shared, known.blocks()[1]])
                nearest = space.T @ own @ (own.T @ shared)
                mixed = space @ np.linalg.svd(nearest[:, None])[0]
                if np.square(own.T @ mixed[:, 0]).sum() > _ON_ONE:
                    others = np.delete(of_metals, k, axis=1), orbitals[:, weights <= least]
                    blocks[side], blocks[1] = np.hstack([mixed[:, :1], *others]), mixed[:, 1:]
                    yield hf.determinant(np.hstack(blocks)[None], known.counts)


def with_trapped_valence(
    hf: HartreeFock, known: Determinant, shells: AtomicOrbitals
) -> Determinant:
    """A restricted solution, or a lower one with whole charges in the metals' `shells`."""
    to_beat = known.energy - _LEAST_GAIN
    for start in _starts(hf, known, shells):
        if (found := hf.descend(start, to_beat=to_beat)).energy < to_beat:
            return with_trapped_valence(hf, found, shells)
    return known
