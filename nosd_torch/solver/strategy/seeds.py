"""Rough low states of one spin in every irrep.

A small configuration interaction gives the states that move a few electrons. Those that recouple
the spins of many open shells are high excitations there, and come from a Heisenberg model.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nosd_torch.ansatz.choose_projector import all_irreps, choose_projector
from nosd_torch.ansatz.projector import Projector
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.observables.full_irrep import full_group
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.hamiltonian.symmetry import adapted_basis
from nosd_torch.system.hamiltonian.transforms import with_spin_penalty
from nosd_torch.system.meanfield.heisenberg import SpinModel, spin_model
from nosd_torch.system.meanfield.reference import Reference, densities
from nosd_torch.system.meanfield.small_ci import Shell, Strings, ci_matrix, low_determinants
from nosd_torch.system.types import Array

_DETERMINANTS_AN_IRREP = 700
_LEAST_DETERMINANTS = 1500
_PAIRED = 0.1  # an orbital whose occupation is this close to 0 or 2 is no open shell
_MOST_OPEN = 6  # orbitals; with more, the configurations among them leave no room for any others
_DEGENERATE = 1e-4  # hartree
_SPIN_SPLITTING = 1e-3  # times S^2, it parts spins that are degenerate, as in separate atoms
_NEGLIGIBLE = 0.03  # a smaller coefficient is left out of a seed's state


class Seed(NamedTuple):
    """A state of the small configuration interaction, or of the Heisenberg model.

    Attributes:
        multiple_share: The weight of its determinants that are more than singly excited.
        coefficients: Those of the determinants `strings`, over the `orbitals` (m, m).
        is_covalent: Whether it comes from the Heisenberg model.
    """

    energy: float
    total_spin: float
    multiple_share: float
    coefficients: Array
    strings: Strings
    orbitals: Tensor
    is_covalent: bool

    def state(self, projector: Projector, most: int) -> SlaterSum:
        """Its leading determinants under a projector. A spin flip's images are left to it."""
        size = len(self.orbitals)
        terms: dict[tuple[tuple[int, ...], ...], float] = {}
        for k in np.argsort(-abs(self.coefficients), kind="stable"):
            value = float(self.coefficients[k])
            if terms and (len(terms) == most or abs(value) < _NEGLIGIBLE):
                break
            up, down = (tuple(np.flatnonzero(x).tolist()) for x in self.strings[k].reshape(2, size))
            if not (projector.flip and (down, up) in terms):
                terms[up, down] = 2 * value if projector.flip and up != down else value
        blocks = [
            torch.stack([self.orbitals[:, list(key[spin])] for key in terms]) for spin in (0, 1)
        ]
        return SlaterSum(self.orbitals.new_tensor(list(terms.values())), blocks, projector)


class SeedSector(NamedTuple):
    """The seeds of one abelian irrep, of every spin, by rising energy."""

    irrep: str | None  # as `solve` takes it
    seeds: list[Seed]
    is_complete: bool  # whether they are the states of full CI


def _symmetric_density(ham: Hamiltonian, determinant: Reference) -> Tensor:
    """The spin-summed density (m, m) of a determinant, averaged over the point group."""
    density = torch.stack(densities(determinant.occupied)).sum(0)
    group = full_group(ham)
    operations = [] if group is None else [torch.from_numpy(group.matrices)]
    for matrix in ham.symmetries.matrices("point"):
        operations.append(torch.stack([matrix, matrix @ matrix]))
    for matrices in operations:
        density = (matrices @ density @ matrices.mT).mean(0)
    return density


def symmetric_orbitals(ham: Hamiltonian) -> tuple[Tensor, list[Shell]]:
    """Orbitals (m, m) with the molecule's full symmetry, and their shells: closed, open, empty.

    They are those of the high-spin solution if it opens a few more shells, and else those of the
    reference. The empty ones feel one electron fewer, as an excited electron does. That makes the
    lowest of them compact.
    """
    density = _symmetric_density(ham, ham.reference)
    high = ham.survey.high_spin
    if high is not None and high.determinant.counts != ham.n_electrons:
        aligned = _symmetric_density(ham, high.determinant)
        if (abs(torch.linalg.eigvalsh(aligned) - 1) <= 1 - _PAIRED).sum() <= _MOST_OPEN:
            density = aligned
    occupations, natural = torch.linalg.eigh(density)
    closed, empty = occupations > 2 - _PAIRED, occupations < _PAIRED
    n_electrons = sum(ham.n_electrons)
    n_open = n_electrons - 2 * int(closed.sum())
    columns: list[Tensor] = []
    shells: list[Shell] = []
    for kind, members in (("closed", closed), ("open", ~closed & ~empty), ("empty", empty)):
        space = natural[:, members]
        if not space.shape[1]:
            continue
        share = 1 - 1 / n_electrons if kind == "empty" else 1
        fock = space.T @ ham.integrals.fock((share * density / 2,) * 2)[0] @ space
        basis = adapted_basis([space.T @ x @ space for x in ham.symmetries.matrices("point")], fock)
        levels, order = (basis.T @ fock @ basis).diagonal().sort(stable=True)
        steps = [] if kind == "open" else (levels.diff() > _DEGENERATE).nonzero()[:, 0] + 1
        start = sum(x.shape[1] for x in columns)
        for part in levels.tensor_split([int(x) for x in steps]):
            electrons = {"closed": 2 * len(part), "open": n_open, "empty": 0}[kind]
            shells.append(Shell(range(start, start + len(part)), float(part.mean()), electrons))
            start += len(part)
        columns.append(space @ basis[:, order])
    return torch.cat(columns, dim=1), shells


def _eigenstates(matrix: Array, squares: Array) -> tuple[Array, Array, Array]:
    """The energies, the total spins and the vectors of the common eigenstates of H and S^2."""
    values, vectors = np.linalg.eigh(matrix + _SPIN_SPLITTING * squares)
    spin_squares = (vectors * (squares @ vectors)).sum(0)
    spins = np.round(np.sqrt(1 + 4 * spin_squares) - 1) / 2
    return values - _SPIN_SPLITTING * spin_squares, spins, vectors


def _covalent_seeds(model: SpinModel, projector: Projector) -> list[Seed]:
    """The states of a Heisenberg model in the irrep of a projector."""
    basis = model.adapted_basis(projector.generators, projector.characters)
    matrices = (basis.T @ x @ basis for x in (model.hamiltonian, model.spin_square))
    energies, spins, vectors = _eigenstates(*matrices)
    return [
        Seed(energy, spin, 0.0, vector, model.strings, model.orbitals, True)
        for energy, spin, vector in zip(energies, spins, (basis @ vectors).T, strict=True)
    ]


def seed_sectors(ham: Hamiltonian, counts: tuple[int, int]) -> list[SeedSector]:
    """The seeds with these numbers of up and down electrons, for each irrep that holds any."""
    orbitals, shells = symmetric_orbitals(ham)
    irreps = all_irreps(ham, "point")
    budget = max(_LEAST_DETERMINANTS, _DETERMINANTS_AN_IRREP * len(irreps))
    strings, ranks = low_determinants(shells, counts[0], budget)
    is_complete = len(strings) == math.prod(math.comb(ham.n_orbitals, n) for n in counts)
    model = None if is_complete else spin_model(ham.integrals, ham.survey, counts)
    if not len(strings) and model is None:
        raise InputError(
            "This system has too many open shells for its states to be counted. For the lowest "
            "state of each spin, ask for the spin ladder."
        )
    integrals = ham.integrals.rotated(orbitals)
    nothing = replace(
        integrals,
        core=0.0,
        one_body=tuple(0 * h for h in integrals.one_body),
        two_body=integrals.two_body.map(torch.zeros_like),
    )
    spin_operator = with_spin_penalty(nothing, 1.0, sum(counts))
    found = []
    for irrep in irreps:
        projector = choose_projector(ham, "point", irrep=irrep or None)
        members = np.ones(len(strings), dtype=bool)
        for generator, character in zip(projector.generators, projector.characters, strict=True):
            is_odd = np.tile((orbitals.T @ generator @ orbitals).diagonal().numpy() < 0, 2)
            members &= (-1) ** (strings & is_odd).sum(1) == round(character.real)
        seeds = _covalent_seeds(model, projector) if model else []
        if len(own := strings[members]):
            matrices = ci_matrix(integrals, own), ci_matrix(spin_operator, own)
            energies, spins, vectors = _eigenstates(*matrices)
            shares = (ranks[members] > 1) @ np.square(vectors)
            rows = zip(energies, spins, shares, vectors.T, strict=True)
            seeds += [Seed(*row, own, orbitals, False) for row in rows]
        if seeds:
            seeds.sort(key=lambda x: x.energy)
            found.append(SeedSector(irrep or None, seeds, is_complete))
    return found
