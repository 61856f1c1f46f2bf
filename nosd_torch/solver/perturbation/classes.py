"""The eight classes of strongly contracted NEVPT2 (Angeli et al., JCP 117, 9138).

For each choice of core orbitals i, j that lose an electron and of external orbitals r, s that gain
one, H has a part V that acts on the active orbitals a, b, c. Its perturber V Psi has the norm
N = <V+ V>, and contributes

    -N / (orbital energy difference + <V+ [H, V]> / N).

A state that is not an exact eigenstate makes some equivalent forms differ. Those here are PySCF's.
"""

from collections.abc import Generator, Iterator, Sequence
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from nosd_torch.solver.perturbation.active_state import ActiveState, QuadraticForm
from nosd_torch.solver.perturbation.pieces import PIECE_WORK, Kept, Run, in_pieces, once, runs
from nosd_torch.system.hamiltonian.basis_integrals import BasisIntegrals
from nosd_torch.system.hamiltonian.full_basis import canonical_orbitals
from nosd_torch.system.hamiltonian.molecule import Molecule
from nosd_torch.system.types import Array

REMOVAL = "b-1 a+2 c-2"
"""V for one external orbital, without its one-index part. Its coefficients are (rb|ac)."""

ADDITION = "b+1 a+2 c-2"
"""V for one core orbital, likewise. Its coefficients are (ib|ac)."""

_LEAST_NORM = 1e-14
_FEWEST_ROWS = 4  # that are transformed together, since each block reads all the integrals

Tally = tuple[float, float]
"""The second-order energy of some perturbers, and the largest first-order weight of one."""


def _added(tally: Tally, means: Sequence[Tensor] | Tensor, gaps: Tensor) -> Tally:
    """The tally with more perturbers. `means` holds their norms and their commutators."""
    if not gaps.numel():
        return tally
    norms, commutators = means
    counts = norms.abs() > _LEAST_NORM
    denominators = gaps + commutators / norms.where(counts, 1)
    energies = (-norms / denominators).where(counts, 0)
    weight = (energies / denominators).abs().where(counts, 0).max()
    return tally[0] + float(energies.sum()), max(tally[1], float(weight))


def _form(matrices: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """left . matrix . right over the last axis, for the norm's and the commutator's (2, n, n)."""
    return torch.stack([(left @ matrix * right).sum(-1) for matrix in matrices])


class _Exchange:
    """The integrals (pq|rs), with p and r among the orbitals `lower`, and q and s among `upper`."""

    def __init__(self, basis: BasisIntegrals, lower: Array, upper: Array) -> None:
        self.basis, self.lower, self.upper = basis, lower, upper

    def plan(self, count: int) -> list[Run]:
        """Runs of the first `count` values of p. A fit has about three times the basis's size."""
        (size, n_lower), n_upper = self.lower.shape, self.upper.shape[1]
        if self.basis.is_fitted:
            return runs(count, PIECE_WORK / (6 * size * n_lower * n_upper**2))
        if n_lower > n_upper or size**4 > 1e6 * self.basis.mf.max_memory:
            return runs(count, count)  # each run would transform, or compute, all the integrals
        return runs(count, max(_FEWEST_ROWS, PIECE_WORK / (2 * size**4)))

    @cached_property
    def _vectors(self) -> Array:
        return self.basis.fitted_vectors(self.lower, self.upper)

    def rows(self, start: int, stop: int) -> Iterator[Array]:
        """Yield the integrals as [q, r, s] for each p of a run."""
        lower, upper = self.lower, self.upper
        shape = upper.shape[1], lower.shape[1], upper.shape[1]
        if not self.basis.is_fitted:
            block = self.basis.transformed(lower[:, start:stop], upper, lower, upper)
            yield from block.reshape(-1, *shape)
            return
        vectors = self._vectors
        for p in range(start, stop):
            yield (vectors[:, p].T @ vectors.reshape(len(vectors), -1)).reshape(shape)


class _Classes:
    """The integrals and the means that the classes share."""

    def __init__(self, state: ActiveState, molecule: Molecule, kept: Kept) -> None:
        self.state = state
        self.basis = BasisIntegrals.of(molecule)
        space = molecule.orbitals
        self._kept = kept

        def canonical() -> list[Tensor]:  # kept, since a degenerate shell has many choices
            core, external, fock = canonical_orbitals(molecule, state.density.cpu().numpy())
            unfrozen = (x[..., space.n_frozen :] for x in (core.orbitals, core.values))
            arrays = *unfrozen, external.orbitals, external.values, fock
            return [torch.from_numpy(x.copy()) for x in arrays]

        arrays = (x.numpy() for x in once(kept, "orbitals", canonical))
        self.core, core_levels, self.external, external_levels, self._core_fock = arrays
        self.active = space.active
        self.core_levels, self.external_levels = map(self._tensor, (core_levels, external_levels))
        lower, upper = np.hstack([self.core, self.active]), np.hstack([self.active, self.external])
        self.core_rows = _Exchange(self.basis, lower, upper)
        self.external_rows = _Exchange(self.basis, self.external, self.active)
        self._matrices = cache(self._both_means)

    def _tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self.state.density)

    def _one_body(self, left: Array, right: Array) -> Tensor:
        return self._tensor(left.T @ self._core_fock @ right)

    def _both_means(self, left: str, right: str, indices: str) -> Tensor:
        """<left right> and <left [H, right]> as two square matrices."""
        both = [self.state.matrix(left, right, indices, commutator=x) for x in (False, True)]
        return torch.stack(both).reshape(2, len(self.state.density) ** (len(indices) // 2), -1)

    def with_core_hole(self, tally: Tally, start: int, stop: int) -> Tally:
        """Add the five classes with a hole in a run of core orbitals and something else."""
        n_core, size = self.core.shape[1], self.active.shape[1]
        addition = self._matrices("x-1", "a+1", "xa")
        removal = self._matrices("x+1", "a-1", "xa")
        pair_addition = self._matrices("y-2 x-1", "a+1 b+2", "xyab")
        direct = self._matrices("y+1 x-1", "a+2 b-2", "xyab")
        crossed = self._matrices("y+1 x-2", "a+2 b-1", "xyab")
        density = self.state.density.flatten()
        one_body = self._one_body(self.core, self.external)
        levels = self.external_levels

        def spin_summed(matrices: Tensor, u: Tensor, v: Tensor) -> Tensor:
            """Half of a perturber with two orbitals of one kind, whose two orders give u and v."""
            return _form(matrices, u, u - v / 2) + _form(matrices, v, v - u / 2)

        for i, row in enumerate(self.core_rows.rows(start, stop), start):
            eri = self._tensor(row)  # (iq|rs) as [q, r, s]
            one_hole = levels - self.core_levels[i]  # [r]
            two_holes = one_hole[:, None] - self.core_levels  # [r, j]

            u = eri[size:, :n_core, size:]  # the class ijrs
            norms = u.square() + u.transpose(0, 2) * (u.transpose(0, 2) - u)
            tally = _added(tally, (norms, 0 * norms), two_holes[..., None] + levels)

            u, v = eri[size:, :n_core, :size], eri[:size, :n_core, size:].transpose(0, 2)  # ijr
            tally = _added(tally, spin_summed(addition, u, v), two_holes)

            u = eri[size:, n_core:, size:].mT  # irs
            means = spin_summed(removal, u, u.transpose(0, 1))
            tally = _added(tally, means, one_hole[:, None] + levels)

            u = eri[:size, :n_core, :size].transpose(0, 1).flatten(1)  # ij
            means = _form(pair_addition, u, u) / 2
            tally = _added(tally, means, -self.core_levels[i] - self.core_levels)

            u = eri[size:, n_core:, :size].flatten(1)  # ir, from (ir|ab)
            v = eri[:size, n_core:, size:].movedim(2, 0).flatten(1)  # and from (ia|br)
            both = _form(direct, u, 2 * u - v) - _form(direct, v, u) + _form(crossed, v, v)
            constant = 2 * one_body[i] * (one_body[i] + (2 * u - v) @ density)
            tally = _added(tally, (both[0] + constant, both[1]), one_hole)
        return tally

    def with_pair_removal(self, tally: Tally, start: int, stop: int) -> Tally:
        """Add the class rs, which moves two active electrons, for a run of external orbitals r."""
        matrices = self._matrices("x+1 y+2", "b-2 a-1", "xyab")
        levels = self.external_levels
        for r, row in enumerate(self.external_rows.rows(start, stop), start):
            u = self._tensor(row).transpose(0, 1).flatten(1)  # (ra|sb) as [s, (a b)]
            tally = _added(tally, _form(matrices, u, u) / 2, levels[r] + levels)
        return tally

    def single(self, string: str, orbitals: Array) -> list[QuadraticForm]:
        """The norms and the commutators of the class i or r, without their three-body terms."""
        size = self.active.shape[1]

        def integrals() -> list[Tensor]:  # kept, so that the longest stage needs no others
            eri = self._tensor(self.basis.with_three_active(orbitals, self.active))
            eri = eri.view(-1, size, size, size).transpose(1, 2)
            one_body = self._one_body(orbitals, self.active)
            if string == REMOVAL:  # which is not in normal order
                one_body -= torch.einsum("rbbc->rc", eri)
            return [eri, one_body]

        eri, one_body = (x.to(self.state.density) for x in once(self._kept, string, integrals))
        long, short = (eri, string), (one_body, "a" + string[1:3])
        forms = []
        for commutator in (False, True):
            form, mixed, plain = (
                self.state.quadratic_form(*pair, commutator=commutator)
                for pair in ((long, long), (long, short), (short, short))
            )
            form.values += 2 * mixed.values + plain.values
            forms.append(form)
        return forms


def strongly_contracted(
    state: ActiveState, molecule: Molecule, kept: Kept
) -> Generator[float, None, Tally]:
    """The tally of all classes. It goes on from `kept`, and yields the share that is done."""
    yield from state.hold("D2", (0.0, 0.02))
    yield from state.hold("T2", (0.02, 0.1))
    classes = _Classes(state, molecule, kept)
    tally = 0.0, 0.0
    plan = classes.core_rows.plan(classes.core.shape[1])
    tally = yield from in_pieces(kept, "core", plan, tally, classes.with_core_hole, (0.1, 0.25))
    plan = classes.external_rows.plan(classes.external.shape[1])
    tally = yield from in_pieces(kept, "rs", plan, tally, classes.with_pair_removal, (0.25, 0.3))
    singles = [
        (classes.single(string, orbitals), gaps)
        for string, orbitals, gaps in (
            (ADDITION, classes.core, -classes.core_levels),
            (REMOVAL, classes.external, classes.external_levels),
        )
        if len(gaps)
    ]
    if singles:
        yield from state.complete([form for forms, _ in singles for form in forms], (0.3, 1.0))
    for forms, gaps in singles:
        tally = _added(tally, [form.values for form in forms], gaps)
    return tally
