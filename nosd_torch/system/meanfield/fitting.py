"""PySCF's density fitting, with its three-index integrals contracted by NumPy.

The BLAS that PySCF ships with does not know recent processors, and runs at a third of their speed.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from pyscf import df, gto, lib
from pyscf.lib.exceptions import BasisNotFoundError

from nosd_torch.system.types import Array

_LAST_UNIVERSAL_ELEMENT = 36  # beyond it, def2's fitting basis is made for core potentials
_BLOCK = 16  # auxiliary functions at a time
_NEGLIGIBLE = 1e-14  # an eigenvalue of a density matrix, as a share of the largest


def auxiliary_basis(mol: Any, name: str) -> dict[str, Any]:
    """The basis that fits each element's integrals.

    It is the one that was made for the basis `name`, or else def2's universal one, or else an
    even-tempered one.
    """
    own = df.addons.DEFAULT_AUXBASIS.get(gto.basis._format_basis_name(name), [None])[0]
    shells = df.aug_etb(mol)
    for label in shells:
        is_light = gto.charge(label) <= _LAST_UNIVERSAL_ELEMENT
        for candidate in filter(None, ["def2-universal-jkfit" if is_light else None, own]):
            with suppress(BasisNotFoundError), warnings.catch_warnings(action="ignore"):
                shells[label] = gto.format_basis({label: candidate})[label]
    return dict(shells)


def half_transformed(fitting: Any, orbitals: Array) -> Iterator[tuple[Array, Array]]:
    """Yield blocks of the fitted integrals: packed (x, pairs), and half transformed (n, x, AOs)."""
    size = len(orbitals)
    buffer = np.empty((_BLOCK, size, size))
    for large in fitting.loop():
        for packed in np.split(large, range(_BLOCK, len(large), _BLOCK)):
            square = lib.unpack_tril(packed, out=buffer).reshape(-1, size)
            yield packed, (orbitals.T @ square.T).reshape(orbitals.shape[1], len(packed), size)


def fields(fitting: Any, sets: list[Array]) -> tuple[Array, Array]:
    """J and K, each (sets, AOs, AOs), for one electron in each orbital of each set (AOs, n)."""
    size = len(sets[0])
    ends = np.cumsum([x.shape[1] for x in sets])[:-1]
    coulomb = np.zeros((len(sets), size * (size + 1) // 2))
    exchange = np.zeros((len(sets), size, size))
    for packed, half in half_transformed(fitting, np.hstack(sets)):
        for k, (orbitals, own) in enumerate(zip(sets, np.split(half, ends), strict=True)):
            coulomb[k] += np.einsum("ixp,pi->x", own, orbitals) @ packed
            exchange[k] += own.reshape(-1, size).T @ own.reshape(-1, size)
    return lib.unpack_tril(coulomb), exchange


def _as_orbitals(density: Array) -> tuple[list[Array], Array]:
    """Sets of orbitals, and the weight of each set in each of these symmetric density matrices.

    Each matrix is taken as its difference from the next, which for two spins has a low rank.
    """
    matrices = density.reshape(-1, *density.shape[-2:])
    values, vectors = np.linalg.eigh(-np.diff(matrices, axis=0, append=0))
    sets = [
        (columns * np.sqrt(abs(own)))[:, sign * own > _NEGLIGIBLE * abs(values).max()]
        for own, columns in zip(values, vectors, strict=True)
        for sign in (1, -1)
    ]
    weights = np.kron(np.tri(len(matrices)).T, [1, -1]).astype(np.float64)
    return sets, weights.reshape(*density.shape[:-2], -1)


def fitted_fields(fitting: Any, density: Array) -> tuple[Array, Array]:
    """J and K of one or several symmetric density matrices, in one pass over the integrals."""
    sets, weights = _as_orbitals(density)
    coulomb, exchange = (np.tensordot(weights, x, axes=1) for x in fields(fitting, sets))
    return coulomb, exchange


class QuickFitting(df.DF):
    """Density fitting that builds J and K in one pass over the integrals."""

    def get_jk(self, dm: Any, hermi: int = 1, *args: Any, **options: Any) -> Any:
        # After `hermi`, PySCF passes with_j, with_k, direct_scf_tol and omega.
        is_short_range = options.get("omega") or any(args[3:])
        if hermi != 1 or is_short_range or np.iscomplexobj(dm):
            return super().get_jk(dm, hermi, *args, **options)
        return fitted_fields(self, np.asarray(dm))


def with_density_fitting(mf: Any, shells: dict[str, Any]) -> Any:
    """The mean field with its two-electron integrals fitted in these auxiliary shells."""
    fitting = QuickFitting(mf.mol, shells)
    fitting.max_memory = mf.max_memory
    return mf.density_fit(with_df=fitting)
