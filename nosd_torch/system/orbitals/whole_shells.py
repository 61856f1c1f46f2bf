"""An automatic active space in which each atom's open p, d or f shell is whole."""

from dataclasses import replace
from typing import Any

import numpy as np

from nosd_torch.system.orbitals.labels import IN_P_SHELL, by_weight, unfilled_shells, valence_shells
from nosd_torch.system.orbitals.natural import Cut, OccupationRule
from nosd_torch.system.types import Array

_METAL_WINDOW = 0.025, 0.05  # the ligands' many lone pairs crowd the usual window
_PARTLY_FILLED = 0.7  # the largest distance of an open orbital's mean occupation from 1
_IN_METAL_SHELL = 0.2  # the least weight of an active orbital; it admits bonds to the ligands
_CHEAP = 10  # orbitals
_MORE_THAN_HALF = 5.8  # electrons in a d shell, of which the ligands give up to 0.7 to a d5 ion


def _divided(space: Array, shells: list[Array], least: float) -> tuple[Array, Array]:
    """The orbitals of a space (AOs, n) with over the `least` weight in shells, and the rest."""
    weights, orbitals = by_weight(space, np.hstack([space[:, :0], *shells]))
    return orbitals[:, weights > least], orbitals[:, weights <= least]


def with_whole_shells(
    mf: Any, occupations: Array, orbitals: Array, rule: OccupationRule
) -> tuple[Array, Cut, OccupationRule]:
    """Cut the natural orbitals (AOs, n) of a restricted mean field, and complete open shells.

    A d shell gets a second one if it is more than half full or alone, and before any other empty
    orbital is taken. Returns the orbitals in the order core, active, external, their cut and rule.
    """
    mol = mf.mol
    weighted = mf.get_ovlp() @ orbitals * np.sqrt(occupations.clip(min=0))  # a root of the density
    is_open = abs(occupations - 1) < _PARTLY_FILLED
    is_open[slice(*sorted(mol.nelec))] = True
    closed, empty = (orbitals[:, ~is_open & side] for side in (occupations > 1, occupations < 1))
    active = orbitals[:, is_open]
    p, d, f = (unfilled_shells(mol, letter, closed, active, empty) for letter in "pdf")
    has_vacancy = any(_divided(empty, [x], IN_P_SHELL)[0].size for x in p.values())
    if not d and not f and mol.spin < 2 and not has_vacancy:
        return orbitals, rule.cut(occupations, mol.nelec), rule
    for shells, least in ((d | f, _IN_METAL_SHELL), (p, IN_P_SHELL)):
        (filled, closed), (vacant, empty) = (
            _divided(x, list(shells.values()), least) for x in (closed, empty)
        )
        active = np.hstack([filled, active, vacant])
    if d or f:
        rule = replace(rule, window=_METAL_WINDOW)
    takes_empty = True
    if d:
        above = valence_shells(mol, "d", above=1)
        second, others = _divided(
            empty, [above.overlaps[:, np.isin(above.atoms, list(d))]], _IN_METAL_SHELL
        )
        electrons = max(np.square(x.T @ orbitals).sum(0) @ occupations for x in d.values())
        size = active.shape[1] + second.shape[1]
        is_wanted = (
            size <= _CHEAP
            or electrons > _MORE_THAN_HALF
            or by_weight(others, weighted)[0].max(initial=0) > rule.window[1]
        )
        takes_empty = is_wanted and size <= rule.sizes[1]
        if takes_empty:
            active, empty = np.hstack([active, second]), others
    (below, closed), (beyond, empty) = by_weight(closed, weighted), by_weight(empty, weighted)
    if not takes_empty:  # a filled orbital is correlated only together with an empty one
        below, beyond = np.full(len(below), 2.0), np.zeros(len(beyond))
    counts = len(below), len(below) + active.shape[1]
    occupations = np.concatenate([below, np.ones(active.shape[1]), beyond])
    # One open p shell takes the nearest shells too, if they count. Lone pairs stand for the filled.
    nearest = rule.window[0] if len(p) == 1 and not d and not f else np.inf
    cut = rule.cut(occupations, counts, (np.inf if filled.size else nearest, nearest))
    return np.hstack([closed, active, empty]), cut, rule
