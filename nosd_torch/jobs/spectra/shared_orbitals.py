"""State-averaged CASSCF over the levels of a spectrum, whatever their spins and irreps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from nosd_torch.ansatz.edit import copied
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.jobs.spectra.levels import Level
from nosd_torch.jobs.spectra.sector import Root, Session
from nosd_torch.observables.densities import mean_densities
from nosd_torch.observables.full_irrep import full_group
from nosd_torch.optim.lbfgs import LBFGS
from nosd_torch.optim.orbital_step import Rotation, rotate_orbitals
from nosd_torch.optim.roots import mixed_roots
from nosd_torch.solver.policies.orbitals import OrbitalPolicy
from nosd_torch.system.hamiltonian.full_basis import Densities, checked_integrals, with_orbitals
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian, molecule_of

_TOLERANCE = 1e-7  # hartree; each state's energy is of first order in the orbitals' error


def _densities(
    ham: Hamiltonian, levels: Sequence[Level], copies: dict[Root, SlaterSum], steps: int
) -> Densities:
    """Step the roots' copies over the orbitals of `ham`. Average the levels and their partners."""
    states = {}
    for sector in dict.fromkeys(level.sector for level in levels):
        own = sector.task.ham
        space = molecule_of(ham, "CASSCF").orbitals
        moved = replace(ham, reference=own.reference, molecule=own.molecule)
        task = replace(
            sector.task,
            ham=ham if own.n_electrons == ham.n_electrons else with_orbitals(moved, space),
        )
        count = 1 + max(sector.roots.index(x.root) for x in levels if x.sector is sector)
        working = [copies[root] for root in sector.roots[:count]]
        for k, psi in enumerate(working):
            optimizer = LBFGS(psi, task.work, below=working[:k])
            for _ in range(steps):
                optimizer.step()
        for root, psi in zip(sector.roots, mixed_roots(working, task.work), strict=False):
            states[root] = task.convert(psi)
    mean = mean_densities([states[x.root] for x in levels], [x.root.name.dimension for x in levels])
    group = full_group(ham)
    if group is None or all(x.root.name.dimension == 1 for x in levels):
        return mean
    images = [mean.rotated(matrix) for matrix in group.matrices]
    return Densities(*(np.mean(x, axis=0) for x in zip(*images, strict=True)))


def optimise_shared_orbitals(
    ham: Hamiltonian, levels: Sequence[Level], session: Session
) -> Iterator[tuple[Rotation, bool]]:
    """Lower the mean of all states. It yields each rotation, and whether the orbitals have settled.

    Every partner of a degenerate level has the same weight.
    """
    policy = OrbitalPolicy()
    checked_integrals(ham, "CASSCF")
    copies = {root: copied(root.psi) for level in levels for root in level.sector.roots}
    for _ in range(policy.most_rotations):
        with session.journal.timing("orbitals"):
            densities = _densities(ham, levels, copies, policy.steps)
            rotation = rotate_orbitals(ham, densities, _TOLERANCE)
        ham = rotation.ham
        is_stuck = rotation.gradient_norm**2 > policy.stuck * _TOLERANCE
        yield rotation, rotation.gain < _TOLERANCE and not is_stuck
        if rotation.gain < _TOLERANCE or session.stop.reason:
            return
