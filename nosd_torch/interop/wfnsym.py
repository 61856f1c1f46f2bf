"""PySCF's `wfnsym` and `orbsym`, as symmetries of a Hamiltonian and a sector of `solve`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import xor
from typing import Any, NamedTuple

import torch
from pyscf import symm

from nosd_torch.errors import InputError, warn
from nosd_torch.solver.strategy.named_irrep import plain_name
from nosd_torch.system.hamiltonian.axis import c4_rotation, momentum_of
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.hamiltonian.symmetry import Operation

USE_SUBGROUP = "Build the molecule with symmetry_subgroup 'D2h' or 'C2v', and name the irrep there."

# PySCF numbers an irrep of a linear molecule as 10 (|Lambda| // 2) plus its number in D2h or C2v.
_SUBGROUP_BASE = 10
_FIRST_ATOMIC_NUMBER = 100  # the numbers of the irreps of an atom start here
_MOMENTA = ("sigma", "pi", "delta", "phi", "gamma")
_LINEAR_NAME = re.compile(f"({'|'.join(_MOMENTA)})([gu]?)([+-]?)")


def is_linear(orbsym: Any, mol: Any, wfnsym: int = 0) -> bool:
    """Whether the labels are those of a linear molecule, which share their numbers with D2h's."""
    if hasattr(orbsym, "degen_mapping"):  # CASCI and CASSCF attach it for linear molecules only
        return True
    if getattr(mol, "symmetry", False):
        return mol.groupname in ("Dooh", "Coov")
    return any(_SUBGROUP_BASE <= x < _FIRST_ATOMIC_NUMBER for x in (wfnsym, *orbsym))


def irrep_of_first_determinant(orbsym: Any, mol: Any, n_electrons: Sequence[int]) -> int:
    """The irrep of the determinant that fills the orbitals in order, which is PySCF's default."""
    open_shells = [int(x) for x in orbsym[min(n_electrons) : max(n_electrons)]]
    irrep = reduce(xor, (x % _SUBGROUP_BASE for x in open_shells), 0)
    if not is_linear(orbsym, mol):
        return irrep
    momentum = abs(sum(symm.basis.linearmole_irrep2momentum(x) for x in open_shells))
    return irrep + _SUBGROUP_BASE * int(momentum // 2)


def in_pyscfs_spelling(wfnsym: Any) -> Any:
    """PySCF's name for one of a linear molecule such as Pi_g or Σ⁻. Others stay as they are."""
    found = _LINEAR_NAME.fullmatch(plain_name(wfnsym)[1]) if isinstance(wfnsym, str) else None
    if found is None:
        return wfnsym
    momentum, parity, reflection = _MOMENTA.index(found[1]), found[2], found[3]
    return f"E{momentum}{parity}x" if momentum else f"A{2 if reflection == '-' else 1}{parity}"


def _irrep_number(name: str, orbsym: Any, mol: Any) -> int:
    if getattr(mol, "symmetry", False):
        group = mol.groupname
    elif is_linear(orbsym, mol):
        group = "Dooh" if {"g", "u"} & set(name.lower()) else "Coov"
    else:
        raise InputError(f"wfnsym={name!r} needs the point group. Use FCISolver(mol).")
    try:
        return int(symm.irrep_name2id(group, name))
    except (KeyError, ValueError, RuntimeError):
        raise InputError(f"wfnsym={name!r} is no irrep of {group}. Check its name.") from None


class Wfnsym(NamedTuple):
    """The spatial symmetry that PySCF asks a state to have.

    Attributes:
        number: PySCF's number of the irrep, or None if no irrep is asked for.
        orbsym: PySCF's numbers of the orbitals' irreps.
        momentum: |Lambda| in a linear molecule, and None in any other. The largest abelian
            subgroup does not tell it: Sigma shares its irreps with Delta, and Pi with Phi.
    """

    number: int | None = None
    orbsym: tuple[int, ...] = ()
    momentum: int | None = None

    @classmethod
    def of(cls, wfnsym: Any, orbsym: Any, mol: Any) -> "Wfnsym":
        """From the solver's settings. `wfnsym` is a name, a number or None."""
        if wfnsym is None:
            return cls()
        wfnsym = in_pyscfs_spelling(wfnsym)
        if orbsym is None or not len(orbsym):
            raise InputError(
                "wfnsym needs orbsym. Set it, or build the molecule with symmetry=True."
            )
        number = _irrep_number(wfnsym, orbsym, mol) if isinstance(wfnsym, str) else int(wfnsym)
        momentum = momentum_of(number) if is_linear(orbsym, mol, number) else None
        return cls(number, tuple(map(int, orbsym)), momentum)

    @property
    def subgroup_irrep(self) -> int:
        """PySCF's number of the irrep in the largest abelian subgroup."""
        return (self.number or 0) % _SUBGROUP_BASE

    @property
    def totally_symmetric(self) -> bool:
        """Whether every symmetry operation leaves the state as it is, or no irrep is asked for."""
        return not self.subgroup_irrep and not self.momentum

    @property
    def labels(self) -> list[int]:
        """The orbitals' irreps in the abelian subgroup, counted from 1 as in an FCIDUMP."""
        return [x % _SUBGROUP_BASE + 1 for x in self.orbsym]

    def with_axial_rotation(self, ham: Hamiltonian) -> Hamiltonian:
        """The Hamiltonian with the rotation by 90 degrees among its symmetries, if it has it.

        That rotation has the eigenvalue +1 for a Sigma state and -1 for a Delta state.
        """
        rotation = c4_rotation(ham.integrals, self.orbsym)
        if rotation is None:
            return ham
        operations = list(ham.symmetries.operations)
        group = [torch.ones_like(rotation[0])]  # the diagonals of its operations
        for matrix in ham.symmetries.matrices("point"):
            group += [signs * matrix.diagonal().round() for signs in group]
        square = (rotation @ rotation).diagonal().round()
        # The group leaves out an operation that is -1 on every orbital, as the rotation by 180
        # degrees is among pi orbitals. The rotation by 90 degrees cannot join it without that.
        if not any(torch.equal(square, signs) for signs in group):
            operations.append(Operation("C2z", "point", torch.diag(square)))
        if not torch.equal(rotation, torch.eye(len(rotation)).to(rotation)):
            operations.append(Operation("C4z", "axial", rotation))
        return replace(ham, symmetries=replace(ham.symmetries, operations=tuple(operations)))

    def sector(self, ham: Hamiltonian) -> tuple[list[str], dict[str, Any]]:
        """The kinds of projection for `solve`, and its argument `irrep` if there is one."""
        kinds, words = [], []
        name = str(self.subgroup_irrep + 1)
        problem = (
            "No state of this active space has that wfnsym, or orbsym does not fit the orbitals. "
            "Check wfnsym, and set mc.fcisolver.orbsym = None to have PySCF label them anew."
        )
        if self.orbsym and name in ham.symmetries.irreps:
            kinds.append("point")
            words.append(name)
        elif self.subgroup_irrep:
            raise InputError(problem)
        elif any(label != 1 for label in self.labels):
            warn(f"{problem} The state is sought without spatial symmetry.")
        added = {operation.name for operation in ham.symmetries.operations}
        if "C2z" in added:
            kinds.append("point")
            words.append("C2z=+1")
        if "C4z" in added:
            kinds.append("axial")
            words.append(f"C4z={(-1) ** ((self.momentum or 0) // 2):+d}")
        return kinds, {"irrep": ",".join(words)} if words else {}
