"""Configuration interaction among a few thousand determinants, by the Slater-Condon rules.

It is the cheap method that counts and seeds the low states. The space has the single excitations of
the reference, and then the lowest multiple ones. It is closed under spin and under any symmetry of
the orbital energies, so degenerate states come out degenerate.
"""

import heapq
import math
from collections.abc import Iterator
from itertools import chain, combinations, product
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from nosd_torch.kernels.integrals import Integrals
from nosd_torch.system.types import Array

Indices = NDArray[np.intp]
Strings = NDArray[np.bool_]  # (determinants, 2m), with the up orbitals first
_Pattern = tuple[int, ...]  # the electrons in each shell

_SINGLES_SHARE = 0.7  # of the determinants, at most, before multiple excitations come in


class Shell(NamedTuple):
    """Orbitals that are excited alike, with their energy and the reference's electrons in them."""

    orbitals: range
    level: float
    electrons: int


def _moves(pattern: _Pattern, shells: list[Shell]) -> Iterator[_Pattern]:
    """The patterns with one electron in another shell."""
    sources = [k for k, n in enumerate(pattern) if n]
    targets = [k for k, n in enumerate(pattern) if n < 2 * len(shells[k].orbitals)]
    for source, target in product(sources, targets):
        moved = list(pattern)
        moved[source] -= 1
        moved[target] += 1
        yield tuple(moved)


def _splits(pattern: _Pattern, shells: list[Shell], n_up: int) -> Iterator[_Pattern]:
    """The ways to make `n_up` of a pattern's electrons up ones, as their number in each shell."""
    sizes = [len(shell.orbitals) for shell in shells]
    ranges = [range(max(0, n - m), min(n, m) + 1) for n, m in zip(pattern, sizes, strict=True)]
    return (x for x in product(*ranges) if sum(x) == n_up)


def _count(pattern: _Pattern, shells: list[Shell], n_up: int) -> int:
    return sum(
        math.prod(
            math.comb(len(shell.orbitals), up) * math.comb(len(shell.orbitals), n - up)
            for shell, n, up in zip(shells, pattern, split, strict=True)
        )
        for split in _splits(pattern, shells, n_up)
    )


def _determinants(pattern: _Pattern, shells: list[Shell], n_up: int) -> Iterator[Strings]:
    size = shells[-1].orbitals.stop
    for ups in _splits(pattern, shells, n_up):
        downs = [n - up for n, up in zip(pattern, ups, strict=True)]
        by_spin = (
            product(*(combinations(x.orbitals, n) for x, n in zip(shells, counts, strict=True)))
            for counts in (ups, downs)
        )
        for up, down in product(*by_spin):
            string = np.zeros(2 * size, dtype=bool)
            string[[*chain(*up), *(size + p for p in chain(*down))]] = True
            yield string


def low_determinants(shells: list[Shell], n_up: int, budget: int) -> tuple[Strings, Array]:
    """At most `budget` determinants, and for each the number of electrons that it has excited."""
    first = tuple(shell.electrons for shell in shells)
    levels = np.array([shell.level for shell in shells])

    def cost(pattern: _Pattern) -> float:
        return float(levels @ np.subtract(pattern, first))

    chosen: dict[_Pattern, int] = {}
    total = 0

    def admit(pattern: _Pattern, limit: float) -> bool:
        nonlocal total
        count = 0 if pattern in chosen else _count(pattern, shells, n_up)
        if total + count > limit:
            return False
        chosen.setdefault(pattern, count)
        total += count
        return True

    for pattern in [first, *sorted(set(_moves(first, shells)), key=cost)]:
        if not admit(pattern, _SINGLES_SHARE * budget):
            break
    queue = [(0.0, first)]
    seen = {first}
    while queue and admit(pattern := heapq.heappop(queue)[1], budget):
        for moved in set(_moves(pattern, shells)) - seen:
            seen.add(moved)
            heapq.heappush(queue, (cost(moved), moved))
    strings = [x for pattern in chosen for x in _determinants(pattern, shells, n_up)]
    ranks = [np.abs(np.subtract(pattern, first)).sum() / 2 for pattern in chosen]
    size = 2 * shells[-1].orbitals.stop
    return np.array(strings, dtype=bool).reshape(-1, size), np.repeat(ranks, list(chosen.values()))


def _excited(bras: Strings, kets: Strings, count: int) -> tuple[Indices, Indices, Array]:
    """The orbitals (pairs, count) that only the bra has, those of the ket alone, and the sign."""
    particles, holes = (
        np.nonzero(a & ~b)[1].reshape(-1, count) for a, b in ((bras, kets), (kets, bras))
    )
    passed = sum(
        np.take_along_axis(strings.cumsum(1, dtype=np.int16), orbitals, axis=1).sum(1)
        for strings, orbitals in ((bras, particles), (kets, holes))
    )
    return particles, holes, 1.0 - 2 * (np.asarray(passed) % 2)


def ci_matrix(integrals: Integrals, strings: Strings) -> Array:
    """The Hamiltonian between determinants, for integrals that are the same for both spins."""
    size = strings.shape[1] // 2
    h = np.kron(np.eye(2), integrals.one_body[0].numpy())

    def direct(*indices: Indices) -> Array:
        """(pq|rs) over spin orbitals."""
        p, q, r, s = np.broadcast_arrays(*indices)
        spatial = (torch.from_numpy(x % size) for x in (p, q, r, s))
        allowed = (p // size == q // size) & (r // size == s // size)
        return np.asarray(integrals.two_body.pick(0, 0, *spatial).numpy() * allowed)

    def antisymmetrised(p: Indices, q: Indices, r: Indices, s: Indices) -> Array:
        return direct(p, q, r, s) - direct(p, s, r, q)

    filled = strings.astype(float)
    differences = np.triu(filled.sum(1)[:, None] - filled @ filled.T)
    every = np.arange(2 * size)
    matrix = np.zeros(differences.shape)

    rows, columns = np.nonzero(differences == 1)
    particles, holes, signs = _excited(strings[rows], strings[columns], 1)
    pairs, pair_of = np.unique(particles[:, 0] * len(h) + holes[:, 0], return_inverse=True)
    fields = antisymmetrised(*np.divmod(pairs[:, None], len(h)), every, every) @ filled.T
    matrix[rows, columns] = signs * (h.ravel()[pairs[pair_of]] + fields[pair_of, columns])

    rows, columns = np.nonzero(differences == 2)
    particles, holes, signs = _excited(strings[rows], strings[columns], 2)
    matrix[rows, columns] = signs * antisymmetrised(
        particles[:, 0], holes[:, 0], particles[:, 1], holes[:, 1]
    )

    pair_energies = antisymmetrised(every[:, None], every[:, None], every, every)
    repulsion = (filled @ pair_energies * filled).sum(1) / 2
    return matrix + matrix.T + np.diag(integrals.core + filled @ h.diagonal() + repulsion)
