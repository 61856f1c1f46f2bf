r"""Measure whether a basis can describe the core electrons of an atom.

A 1s electron feels almost the whole nuclear charge $Z$. An all-electron basis therefore holds a
function close to the ground state of the one-electron ion, whose energy is $-Z^2/2$. A valence
basis, made for use with a core potential, does not. The measurement needs no name, so it also
judges basis files.
"""

from typing import Any, NamedTuple

import numpy as np
from pyscf import gto, scf

_MIN_FRACTION = 0.95
"""All-electron sets, down to STO-3G, reach 0.98. The best of PySCF's valence sets reaches 0.93."""

_CORE_EXPONENT = 100  # times Z^2; only all-electron sets have exponents this large
_LIGHTEST_WITH_CORE = 3  # lithium
_LINEAR_DEPENDENCE = 1e-9  # eigenvalues of the overlap matrix below this are dropped


class CoreDefect(NamedTuple):
    """How a basis fails to describe a 1s orbital."""

    fraction: float  # the part of the energy -Z^2/2 that it reaches
    seems_relativistic: bool  # it has the tight functions of a core, but contracts them otherwise

    def __str__(self) -> str:
        return f"its s functions reach only {max(self.fraction, 0):.0%} of the 1s binding energy"


def core_defect(shells: list[Any], nuclear_charge: int) -> CoreDefect | None:
    """What is wrong with shells in PySCF's layout as an all-electron basis, or None if nothing."""
    if nuclear_charge < _LIGHTEST_WITH_CORE:
        return None
    s_shells = [shell for shell in shells if shell[0] == 0]
    if not s_shells:
        return CoreDefect(0.0, seems_relativistic=False)
    atom = gto.M(atom=[(nuclear_charge, (0, 0, 0))], basis=s_shells, spin=None, verbose=0)
    orthonormal = scf.addons.canonical_orth_(atom.intor("int1e_ovlp"), _LINEAR_DEPENDENCE)
    lowest = np.linalg.eigvalsh(orthonormal.T @ scf.hf.get_hcore(atom) @ orthonormal)[0]
    fraction = float(lowest / (-(nuclear_charge**2) / 2))
    if fraction >= _MIN_FRACTION:
        return None
    tightest = max(exponents.max() for exponents in atom.bas_exps())
    return CoreDefect(fraction, bool(tightest > _CORE_EXPONENT * nuclear_charge**2))
