"""Orbitals to and from Molden files."""

import io
from contextlib import redirect_stderr
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nosd_torch.errors import InputError, option
from nosd_torch.files import replacing

Array = NDArray[np.float64]

_WHOLE_NUMBER = 0.1  # how far the occupations of the active orbitals may add up from an integer
_LEAST_KEPT = 0.9  # of an orbital's norm, once it is projected on this molecule's basis
_NORMALISED = 0.02  # how far the file's orbitals may be from orthonormal in the file's own basis


@dataclass(frozen=True, eq=False)
class MoldenOrbitals:
    """A file's core and active orbitals, projected on the molecule's basis."""

    name: str
    core: Array  # (AOs, n_core)
    active: Array  # (AOs, m)
    electrons: int


def write_molden(mol: Any, orbitals: Array, occupations: Array, path: Path) -> None:
    """Write orbitals (AOs, n). The format ends at g functions, so higher ones are left out."""
    from pyscf.tools import molden

    with replacing(path) as temporary:
        molden.from_mo(mol, str(temporary), orbitals, occ=occupations, ene=-occupations)


def orbital_numbers(text: str, count: int, source: object) -> list[int]:
    """The indices from 0 that a list such as "5,8-12" names, where it counts from 1."""
    numbers: list[int] = []
    for word in text.split(","):
        ends = [x.strip() for x in word.split("-")]
        is_valid = len(ends) <= 2 and all(x.isdecimal() and 1 <= int(x) <= count for x in ends)
        if not is_valid or int(ends[0]) > int(ends[-1]):
            raise InputError(
                f"{word.strip()!r} names no orbitals of {source}, which has those from 1 to "
                f"{count}. Write a range such as 12-20, or a list such as 5,8-12."
            )
        numbers += range(int(ends[0]) - 1, int(ends[-1]))
    return sorted(set(numbers))


def _load(path: Path) -> tuple[Any, Array, Array]:
    """The file's molecule, orbitals and occupations."""
    from pyscf.tools import molden

    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path in {option('active')}.")
    try:
        with redirect_stderr(io.StringIO()):
            mol, _, orbitals, occupations, *_ = molden.load(str(path))
    except Exception:  # PySCF's reader fails in many ways
        mol = orbitals = None
    if orbitals is None:
        raise InputError(
            f"Cannot read orbitals from {path}. Pass a Molden file that has the sections [Atoms], "
            "[GTO] and [MO]."
        )
    if isinstance(orbitals, tuple):
        raise InputError(
            f"{path} has separate orbitals for the two spins. Write natural or restricted "
            "orbitals instead."
        )
    return mol, orbitals, occupations


def read_molden_orbitals(path: Path, numbers: str, mol: Any) -> MoldenOrbitals:
    """Take the active orbitals that `numbers` names. The core is the most occupied of the rest.

    The file may have another basis than `mol`, but must have its atoms in the same places.
    """
    from pyscf import gto

    theirs, orbitals, occupations = _load(path)
    active = orbital_numbers(numbers, orbitals.shape[1], path)
    electrons = float(occupations[active].sum())
    n_core = max(0, (mol.nelectron - round(electrons)) // 2)
    core = [k for k in np.argsort(-occupations, kind="stable") if k not in active][:n_core]
    mismatch = max(abs(electrons - round(electrons)), abs(occupations.sum() - mol.nelectron))
    left_out = np.delete(occupations, active)
    if mismatch > _WHOLE_NUMBER or len(core) < n_core or (abs(left_out - 1) < 0.5).any():
        raise InputError(
            f"The orbitals {numbers} of {path} hold {electrons:.2f} of its {occupations.sum():.2f} "
            f"electrons, and the molecule has {mol.nelectron}. Name every partly occupied orbital, "
            "and check the charge and the core potentials."
        )
    chosen = orbitals[:, core + active]
    gram = chosen.T @ theirs.intor_symmetric("int1e_ovlp") @ chosen
    if np.abs(gram - np.eye(len(gram))).max() > _NORMALISED:
        raise InputError(
            f"The orbitals of {path} are not orthonormal in its own basis. Some programs normalise "
            "their functions otherwise; convert the file with Molden2AIM or IOData."
        )
    shared = gto.intor_cross("int1e_ovlp", mol, theirs) @ chosen
    projected = np.linalg.lstsq(mol.intor_symmetric("int1e_ovlp"), shared, rcond=1e-8)[0]
    if np.linalg.eigvalsh(shared.T @ projected).min() < _LEAST_KEPT:
        raise InputError(
            f"The orbitals of {path} do not fit this molecule's basis. Check that the file has the "
            "same geometry, in the same orientation."
        )
    return MoldenOrbitals(path.name, projected[:, :n_core], projected[:, n_core:], round(electrons))
