"""An active space from the natural occupations of MP2 (Jensen et al., JCP 88, 3834)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyscf import mp
from pyscf.data.elements import chemcore

from nosd_torch.system.orbitals.labels import valence_shells
from nosd_torch.system.orbitals.operations import (
    abelian_operations,
    all_operations,
    eigenorbitals,
    preserving,
)
from nosd_torch.system.types import Array

_HIGHEST_LEVEL = 5.0  # hartree; virtual orbitals above it correlate the core, and are left out
_SAME_VALENCE = 0.3  # electrons, in a metal's d or f shell


class Cut(NamedTuple):
    """Where the list of natural orbitals, the most occupied first, is divided."""

    n_core: int
    n_active: int
    least_inside: float  # the smallest distance of an active occupation from 0 and 2
    largest_outside: float  # the largest such distance among the other orbitals


@dataclass(frozen=True)
class OccupationRule:
    """Orbitals are ranked by how far their occupations lie from 0 and 2: their *deviation*.

    Attributes:
        window: Deviations above this range are always active, and those below it never. The cut
            is made at the widest gap within it.
        sizes: If the window leaves more orbitals than the larger of these numbers, the cut is made
            at the widest gap between the two.
        same_shell: Deviations that differ by less than this share belong to one degenerate shell.
        narrow_gap: A cut between deviations that differ by less than this factor is in doubt.
        strong: So is one that leaves out a deviation above this.
    """

    window: tuple[float, float] = (0.012, 0.025)
    sizes: tuple[int, int] = (12, 24)
    same_shell: float = 1e-3
    narrow_gap: float = 1.1
    strong: float = 0.05

    def cut(
        self, occupations: Array, nelec: tuple[int, int], frontier: tuple[float, float] = (0, 0)
    ) -> Cut:
        """Divide falling occupations. The orbitals between the two counts `nelec` are active.

        So are the highest filled and the lowest empty shell, from the deviations `frontier` on.
        """
        n_closed, n_filled = min(nelec), max(nelec)
        position = np.arange(len(occupations))
        deviations = np.where(position < n_closed, 2 - occupations, occupations).clip(1e-12, 1)
        ranks = deviations.copy()
        ranks[n_closed:n_filled] = np.inf
        for edge, needed in zip((n_closed - 1, n_filled), frontier, strict=True):
            if 0 <= edge < len(ranks) and deviations[edge] >= needed:
                ranks[np.isclose(occupations, occupations[edge], self.same_shell**2)] = np.inf
        falling = np.append(np.sort(ranks)[::-1], 1e-12)
        n_needed = int(np.isinf(ranks).sum())
        if n_needed:
            falling[:n_needed] = max(falling[n_needed], deviations[np.isinf(ranks)].min())
        least, most = (max(n_needed, int((falling > x).sum())) for x in self.window[::-1])
        if most > self.sizes[1]:
            most = max(n_needed, self.sizes[1])
            least = least if least <= most else max(n_needed, self.sizes[0])
        size = max(range(least, most + 1), key=lambda k: falling[k - 1] / falling[k])
        is_active = ranks >= np.sort(ranks)[-size] * (1 - self.same_shell)
        return Cut(
            n_core=int(is_active.argmax()),
            n_active=int(is_active.sum()),
            least_inside=float(deviations[is_active].min()),
            largest_outside=float(deviations[~is_active].max(initial=0)),
        )

    def is_in_doubt(self, cut: Cut) -> bool:
        """Whether an orbital just outside the space has as good a claim as one inside."""
        is_close = self.narrow_gap * cut.largest_outside > cut.least_inside
        return cut.largest_outside > (self.window[0] if is_close else self.strong)


def _mp2_density(mf: Any) -> Array:
    """The unrelaxed, spin-summed density over the atomic orbitals, with a frozen chemical core."""
    n_closed, n_filled = sorted(mf.mol.nelec)
    n_frozen = min(chemcore(mf.mol), max(0, n_closed - 1))
    if n_filled == len(mf.mo_occ) or mf.mol.nelectron < 2:
        return np.asarray(mf.mo_coeff * mf.mo_occ @ mf.mo_coeff.T)
    source = mf.copy() if n_closed == n_filled else mf.to_uhf()
    # PySCF's fitted solvers cannot freeze virtual orbitals, so the high ones are taken away.
    kept = (mf.mo_energy <= _HIGHEST_LEVEL) | (np.arange(len(mf.mo_occ)) <= n_filled)
    for name in ("mo_coeff", "mo_energy", "mo_occ"):
        setattr(source, name, np.asarray(getattr(source, name))[..., kept])
    source.converged = True  # without this, or with singles, PySCF iterates the amplitudes
    if getattr(mf, "with_df", None) is None:
        solver = mp.MP2(source, frozen=n_frozen or None).run(verbose=0, exclude_t1=True)
        density = np.asarray(solver.make_rdm1(ao_repr=True))
    else:  # these solvers hold no amplitudes
        from pyscf.mp.dfmp2_native import DFRMP2
        from pyscf.mp.dfump2_native import DFUMP2

        method = DFRMP2 if n_closed == n_filled else DFUMP2
        with method(source, frozen=n_frozen or None, auxbasis=mf.with_df.auxbasis) as solver:
            density = np.asarray(solver.make_rdm1_unrelaxed(ao_repr=True))
    return density if density.ndim == 2 else density.sum(0)


def natural_orbitals(mf: Any, point_charges: Array) -> tuple[Array, Array]:
    """MP2's falling natural occupations and their orbitals, for a restricted mean field.

    The density is first averaged over the full point group. Shells then stay degenerate where the
    mean field fills them in part, as in a radical or an atom. Metals of two valences stay apart.
    """
    mol = mf.mol
    overlap = mf.get_ovlp()
    density = _mp2_density(mf)
    shells = valence_shells(mol, "df")

    def keeps_valences(operation: Array) -> bool:
        before, after = (
            (x * (density @ x)).sum(0) for x in (shells.overlaps, operation.T @ shells.overlaps)
        )
        moved = np.bincount(shells.atoms.astype(int), after - before)
        return bool(abs(moved).max(initial=0) < _SAME_VALENCE)

    abelian = list(filter(keeps_valences, abelian_operations(mol, point_charges)))
    images = (x @ density @ x.T for x in all_operations(mol, point_charges) if keeps_valences(x))
    total = sum(images, np.zeros_like(density))
    density = total * np.vdot(density, overlap) / np.vdot(total, overlap)
    basis = np.asarray(mf.mo_coeff)
    operations = preserving(abelian, [basis], overlap)
    found = eigenorbitals(-overlap @ density @ overlap, basis, operations, overlap)
    return -found.values, found.orbitals
