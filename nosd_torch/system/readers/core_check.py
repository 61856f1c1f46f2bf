r"""Measure whether a basis can describe the core electrons of an atom.

A 1s electron feels almost the whole nuclear charge $Z$. An all-electron basis therefore holds a
function close to the ground state of the one-electron ion, whose energy is $-Z^2/2$. A valence
basis, made for use with a core potential, does not. The measurement needs no name, so it also
judges basis files.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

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
    # A shell is [l, rows...] or [l, kappa, rows...], and a row is an exponent and coefficients.
    blocks = [np.array([x for x in shell if np.ndim(x)]) for shell in shells if shell[0] == 0]
    if not blocks:
        return CoreDefect(0.0, seems_relativistic=False)
    exponents = np.concatenate([block[:, 0] for block in blocks])
    contraction = scipy.linalg.block_diag(*(block[:, 1:] for block in blocks))

    # Integrals over normalised s Gaussians on the nucleus.
    sums, products = np.add.outer(exponents, exponents), np.outer(exponents, exponents)
    overlap = (2 * np.sqrt(products) / sums) ** 1.5
    kinetic = 3 * products / sums * overlap
    attraction = -2 * nuclear_charge * np.sqrt(sums / math.pi) * overlap

    norms = np.sqrt(np.einsum("pi,pq,qi->i", contraction, overlap, contraction))
    contraction = contraction[:, norms > 0] / norms[norms > 0]
    values, vectors = np.linalg.eigh(contraction.T @ overlap @ contraction)
    kept = values > _LINEAR_DEPENDENCE
    orthonormal = contraction @ vectors[:, kept] / np.sqrt(values[kept])
    lowest = np.linalg.eigvalsh(orthonormal.T @ (kinetic + attraction) @ orthonormal)[0]

    fraction = float(lowest / (-(nuclear_charge**2) / 2))
    if fraction >= _MIN_FRACTION:
        return None
    return CoreDefect(fraction, bool(exponents.max() > _CORE_EXPONENT * nuclear_charge**2))
