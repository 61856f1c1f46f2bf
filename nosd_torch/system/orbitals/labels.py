"""An active space from atomic labels, by the AVAS of Sayfutyarova et al. (JCTC 13, 4063)."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import gto

from nosd_torch.errors import InputError, option
from nosd_torch.system.orbitals.operations import overlap_power
from nosd_torch.system.types import Array

METALS = {*range(21, 30), *range(39, 48), *range(57, 80), *range(89, 97)}
"""The atomic numbers of the elements whose d or f shell may be open."""

OF_THE_METAL = 0.6, 0.4
"""The least weights in that shell of a filled and of an empty orbital that belong to it."""

IN_P_SHELL = 0.9
"""That of an orbital in a p shell. It admits lone pairs, but no intact bond to another atom."""

_OPEN = 0.5  # the least weight of the partly filled orbitals in an open shell
_F_BLOCK = {*range(58, 71), *range(90, 97)}
_NOBLE_GASES = 2, 10, 18, 36, 54, 86, 118
_LAST_IN_ANO = 96
# PySCF's minimal basis has no potassium. Beyond krypton it is made for core potentials, and lacks
# these numbers of s, p, d and f shells.
_LEFT_OUT_OF_MINIMAL = (
    {z: (0, 0, 0, 0) for z in range(1, 37) if z != 19}
    | {z: (3, 2, 1, 0) for z in range(39, 55)}
    | {z: (4, 3, 2, 1) for z in range(72, 87)}
)


@dataclass(frozen=True, eq=False)
class AtomicOrbitals:
    """The functions of a reference basis that some labels name.

    Attributes:
        labels: The labels.
        overlaps: Those of the molecule's atomic orbitals with the functions, which are made
            orthonormal; (AOs, k).
        atoms: The atom of each function, (k,).
        counts: The numbers of active electrons and orbitals, or None for AVAS's threshold.
    """

    labels: tuple[str, ...]
    overlaps: Array
    atoms: Array
    counts: tuple[int, int] | None = None


def _matches(label: str, names: list[tuple[int, str, str, str]]) -> list[int]:
    """The functions that a label such as "C 2pz", "3d" or "0 Fe 3d" names. Atoms count from 0."""
    parts = re.fullmatch(r"(\d+\s+)?([a-z]{1,2}\s*)?(\d[spdfg]\S*)", label.lower())
    if parts is None:
        return []
    number, element, shell = (x and x.strip() for x in parts.groups())
    return [
        k
        for k, (atom, symbol, own_shell, direction) in enumerate(names)
        if (number is None or int(number) == atom)
        and element in (None, symbol.lower())
        and shell in (own_shell, own_shell + direction)
    ]


def _reference(mol: Any, *, is_minimal: bool) -> tuple[Any, list[tuple[int, str, str, str]]]:
    """The real atoms in the minimal basis where it suits them, or else in ANO-RCC.

    Also returns each function's atom, element, shell and direction. Shells are numbered as in an
    all-electron atom.
    """
    atoms = [k for k in range(mol.natm) if 0 < gto.charge(mol.atom_symbol(k)) <= _LAST_IN_ANO]
    basis, left_out = {}, {}
    for atom in atoms:
        symbol = mol.atom_pure_symbol(atom)
        lacks = _LEFT_OUT_OF_MINIMAL.get(gto.charge(symbol)) if is_minimal else None
        suits = lacks and (mol.atom_nelec_core(atom) or not any(lacks))
        basis[symbol] = "minao" if suits else "ano"
        left_out[symbol] = dict(zip("spdf", lacks, strict=True)) if lacks and suits else {}
    sites = [(mol.atom_pure_symbol(k), mol.atom_coord(k)) for k in atoms]
    reference = gto.M(atom=sites, unit="bohr", basis=basis, cart=mol.cart, spin=None, verbose=0)
    names = [
        (atoms[k], symbol, f"{int(shell[:-1]) + left_out[symbol].get(shell[-1], 0)}{shell[-1]}", x)
        for k, symbol, shell, x in reference.ao_labels(fmt=False)
    ]
    return reference, names


def find_atomic_orbitals(labels: list[str], mol: Any) -> AtomicOrbitals:
    """Look the labels up in the minimal basis, or else in ANO-RCC, which has further shells."""
    if not labels:
        return AtomicOrbitals((), np.zeros((mol.nao, 0)), np.zeros(0))
    for is_minimal in (True, False):
        reference, names = _reference(mol, is_minimal=is_minimal)
        found = {label: _matches(label, names) for label in labels}
        if all(found.values()):
            chosen = sorted({k for matches in found.values() for k in matches})
            own = reference.intor_symmetric("int1e_ovlp")[np.ix_(chosen, chosen)]
            shared = gto.intor_cross("int1e_ovlp", mol, reference)[:, chosen]
            atoms = np.array([names[k][0] for k in chosen])
            return AtomicOrbitals(tuple(labels), shared @ overlap_power(own, -0.5), atoms)
    missing = next(label for label, matches in found.items() if not matches)
    raise InputError(
        f"The label {missing!r} of {option('active')} matches no atomic orbital. Write an element "
        f"and a shell, as in '{mol.elements[0]} 2p' or '{mol.elements[0]} 2pz'. This molecule has "
        f"{', '.join(dict.fromkeys(mol.elements))}."
    )


def valence_shells(mol: Any, letters: str, *, above: int = 0) -> AtomicOrbitals:
    """Each atom's shell that is being filled in its block of the periodic table.

    Only those with one of the `letters` p, d and f are taken, or the shells so far `above` them.
    """
    labels = []
    for atom in range(mol.natm):
        z = gto.charge(mol.atom_symbol(atom))
        period = 1 + sum(z > x for x in _NOBLE_GASES)
        if z in METALS:
            number, letter = (period - 2, "f") if z in _F_BLOCK else (period - 1, "d")
        elif period > 1 and _NOBLE_GASES[period - 1] - 6 < z <= _LAST_IN_ANO:
            number, letter = period, "p"
        else:
            continue
        labels += [f"{atom} {number + above}{letter}"] * (letter in letters)
    return find_atomic_orbitals(labels, mol)


def by_weight(orbitals: Array, overlaps: Array) -> tuple[Array, Array]:
    """Rotate orbitals (AOs, n) to those with falling weights in some orthonormal functions.

    `overlaps` (AOs, k) are those of the atomic orbitals with the functions. Returns the weights
    and the orbitals.
    """
    inside = overlaps.T @ orbitals
    weights, vectors = np.linalg.eigh(-inside.T @ inside)
    return -weights, orbitals @ vectors


def unfilled_shells(
    mol: Any, letter: str, closed: Array, partly: Array, empty: Array
) -> dict[int, Array]:
    """The atoms whose p, d or f shell is open, each with that shell's overlaps (AOs, k).

    `closed`, `partly` and `empty` are the orbitals (AOs, n) of each filling.
    """
    shells = valence_shells(mol, letter)
    found = {}
    for atom in np.unique(shells.atoms):
        own = shells.overlaps[:, shells.atoms == atom]
        filled, vacant = (by_weight(x, own)[0].max(initial=0) for x in (closed, empty))
        is_low_spin = filled > OF_THE_METAL[0] and vacant > OF_THE_METAL[1]
        if letter == "p":  # as in a carbene, or where a bond has left with its electron
            is_low_spin = vacant > IN_P_SHELL
        if is_low_spin or np.square(own.T @ partly).sum() > _OPEN:
            found[int(atom)] = own
    return found


def by_projection(mf: Any, overlaps: Array) -> tuple[Array, Array]:
    """AVAS on a restricted mean field: all orbitals, and each one's weight in some functions.

    The weights rise through the doubly occupied orbitals and fall through the empty ones. The
    singly occupied ones lie between, and count as wholly atomic.
    """
    closed, shells, empty = np.split(mf.mo_coeff, sorted(mf.mol.nelec), axis=1)
    (below, closed), (above, empty) = by_weight(closed, overlaps), by_weight(empty, overlaps)
    weights = np.concatenate([below[::-1], np.ones(shells.shape[1]), above])
    return np.hstack([closed[:, ::-1], shells, empty]), weights
