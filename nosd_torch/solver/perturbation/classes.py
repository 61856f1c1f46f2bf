"""The eight classes of strongly contracted NEVPT2 (Angeli et al., JCP 117, 9138).

For each choice of core orbitals i, j that lose an electron and of external orbitals r, s that gain
one, H has a part V that acts on the active orbitals a, b, c. Its perturber V Psi has the norm
N = <V+ V>, and contributes

    -N / (orbital energy difference + <V+ [H, V]> / N).

A state that is not an exact eigenstate makes some equivalent forms differ. Those here are PySCF's.
"""

from collections.abc import Callable, Generator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from nosd_torch.solver.perturbation.active_state import ActiveState, QuadraticForm
from nosd_torch.system.hamiltonian.basis_integrals import BasisIntegrals
from nosd_torch.system.hamiltonian.full_basis import canonical_orbitals
from nosd_torch.system.hamiltonian.molecule import Molecule

Array = NDArray[np.float64]

REMOVAL = "b-1 a+2 c-2"
"""V for one external orbital, without its one-index part. Its coefficients are (rb|ac)."""

ADDITION = "b+1 a+2 c-2"
"""V for one core orbital, likewise. Its coefficients are (ib|ac)."""

_LEAST_NORM = 1e-14


class Correction(NamedTuple):
    """The second-order energy of each class, and the largest weight of a first-order perturber."""

    by_class: dict[str, float]
    largest_weight: float

    @property
    def energy(self) -> float:
        """The sum of the classes."""
        return sum(self.by_class.values())


class _Tally:
    """Adds up the perturbers. It keeps tensors, so that a device is read only at the end."""

    def __init__(self, like: Tensor) -> None:
        self.energies = {
            x: like.new_zeros(()) for x in ["ijrs", "ijr", "irs", "ij", "rs", "ir", "i", "r"]
        }
        self.largest_weight = like.new_zeros(1)

    def add(self, name: str, means: Sequence[Tensor] | Tensor, gaps: Tensor) -> None:
        """`means` holds the norms and the commutators."""
        norms, commutators = means
        counts = norms.abs() > _LEAST_NORM
        denominators = gaps + commutators / norms.where(counts, 1)
        energies = (-norms / denominators).where(counts, 0)
        self.energies[name] += energies.sum()
        weights = (energies / denominators).abs().where(counts, 0).flatten()
        self.largest_weight = torch.cat([self.largest_weight, weights]).max()[None]


def _form(matrices: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """left . matrix . right over the last axis, for the norm's and the commutator's (2, n, n)."""
    return torch.stack([(left @ matrix * right).sum(-1) for matrix in matrices])


class _Classes:
    """The integrals and the means that the classes share."""

    def __init__(self, state: ActiveState, molecule: Molecule) -> None:
        self.state = state
        self.basis = BasisIntegrals.of(molecule)
        self.tally = _Tally(state.density)
        space = molecule.orbitals
        found = canonical_orbitals(molecule, state.density.cpu().numpy())
        self.core = found.core.orbitals[:, space.n_frozen :]
        self.active = space.active
        self.external = found.external.orbitals
        self.core_levels = self._tensor(found.core.values[space.n_frozen :])
        self.external_levels = self._tensor(found.external.values)
        self._core_fock = found.core_fock

    def _tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self.state.density)

    def _one_body(self, left: Array, right: Array) -> Tensor:
        return self._tensor(left.T @ self._core_fock @ right)

    def _matrices(self, left: str, right: str, indices: str) -> Tensor:
        """<left right> and <left [H, right]> as two square matrices."""
        both = [self.state.matrix(left, right, indices, commutator=x) for x in (False, True)]
        return torch.stack(both).reshape(2, len(self.state.density) ** (len(indices) // 2), -1)

    def add_with_core_hole(self) -> None:
        """The five classes with a hole in the core, apart from that with nothing else."""
        n_core, size = self.core.shape[1], self.active.shape[1]
        addition = self._matrices("x-1", "a+1", "xa")
        removal = self._matrices("x+1", "a-1", "xa")
        pair_addition = self._matrices("y-2 x-1", "a+1 b+2", "xyab")
        direct = self._matrices("y+1 x-1", "a+2 b-2", "xyab")
        crossed = self._matrices("y+1 x-2", "a+2 b-1", "xyab")
        density = self.state.density.flatten()
        one_body = self._one_body(self.core, self.external)
        levels = self.external_levels
        add = self.tally.add

        def spin_summed(matrices: Tensor, u: Tensor, v: Tensor) -> Tensor:
            """Half of a perturber with two orbitals of one kind, whose two orders give u and v."""
            return _form(matrices, u, u - v / 2) + _form(matrices, v, v - u / 2)

        lower, upper = np.hstack([self.core, self.active]), np.hstack([self.active, self.external])
        for i, row in enumerate(islice(self.basis.exchange_rows(lower, upper), n_core)):
            eri = self._tensor(row)  # (iq|rs) as [q, r, s]
            one_hole = levels - self.core_levels[i]  # [r]
            two_holes = one_hole[:, None] - self.core_levels  # [r, j]

            u = eri[size:, :n_core, size:]
            norms = u.square() + u.transpose(0, 2) * (u.transpose(0, 2) - u)
            add("ijrs", (norms, 0 * norms), two_holes[..., None] + levels)

            u, v = eri[size:, :n_core, :size], eri[:size, :n_core, size:].transpose(0, 2)
            add("ijr", spin_summed(addition, u, v), two_holes)

            u = eri[size:, n_core:, size:].mT
            add("irs", spin_summed(removal, u, u.transpose(0, 1)), one_hole[:, None] + levels)

            u = eri[:size, :n_core, :size].transpose(0, 1).flatten(1)
            add("ij", _form(pair_addition, u, u) / 2, -self.core_levels[i] - self.core_levels)

            u = eri[size:, n_core:, :size].flatten(1)  # (ir|ab)
            v = eri[:size, n_core:, size:].movedim(2, 0).flatten(1)  # (ia|br)
            both = _form(direct, u, 2 * u - v) - _form(direct, v, u) + _form(crossed, v, v)
            constant = 2 * one_body[i] * (one_body[i] + (2 * u - v) @ density)
            add("ir", (both[0] + constant, both[1]), one_hole)

    def add_pair_removal(self) -> None:
        """The class that moves two active electrons to external orbitals."""
        matrices = self._matrices("x+1 y+2", "b-2 a-1", "xyab")
        levels = self.external_levels
        for r, row in enumerate(self.basis.exchange_rows(self.external, self.active)):
            u = self._tensor(row).transpose(0, 1).flatten(1)  # (ra|sb) as [s, (a b)]
            self.tally.add("rs", _form(matrices, u, u) / 2, levels[r] + levels)

    def begin_single(self, name: str) -> tuple[list[QuadraticForm], Callable[[], None]]:
        """The forms of the class "r" or "i", and a function that adds it once they are complete."""
        orbitals, gaps, string = {
            "r": (self.external, self.external_levels, REMOVAL),
            "i": (self.core, -self.core_levels, ADDITION),
        }[name]
        size = self.active.shape[1]
        eri = self._tensor(self.basis.transformed(orbitals, *[self.active] * 3))
        eri = eri.view(-1, size, size, size).transpose(1, 2)
        one_body = self._one_body(orbitals, self.active)
        if name == "r":  # the string is not in normal order
            one_body -= torch.einsum("rbbc->rc", eri)
        long, short = (eri, string), (one_body, "a" + string[1:3])
        norms, commutators = (
            [
                self.state.quadratic_form(*pair, commutator=commutator)
                for pair in ((long, long), (long, short), (short, short))
            ]
            for commutator in (False, True)
        )

        def finish() -> None:
            n, h = (a.values + 2 * b.values + c.values for a, b, c in (norms, commutators))
            self.tally.add(name, (n, h), gaps)

        return [norms[0], commutators[0]], finish


def strongly_contracted(
    state: ActiveState, molecule: Molecule
) -> Generator[float, None, Correction]:
    """The correction. It yields the share of the three-body work that is done."""
    classes = _Classes(state, molecule)
    singles = []
    if classes.core.size:
        classes.add_with_core_hole()
        singles.append(classes.begin_single("i"))
    if classes.external.size:
        classes.add_pair_removal()
        singles.append(classes.begin_single("r"))
    if singles:
        yield from state.complete([form for forms, _ in singles for form in forms])
    for _, finish in singles:
        finish()
    tally = classes.tally
    return Correction({k: float(x) for k, x in tally.energies.items()}, float(tally.largest_weight))
