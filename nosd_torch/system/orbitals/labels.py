"""An active space from atomic labels, by PySCF's AVAS (Sayfutyarova et al., JCTC 13, 4063)."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from nosd_torch.errors import InputError, option
from nosd_torch.system.types import Array

_LAST_ALL_ELECTRON_MINAO = 36  # for heavier elements, PySCF's minimal basis has no core shells
_KEEP_OPEN_SHELLS = 3  # the value of AVAS's `openshell_option` that makes all of them active


@dataclass(frozen=True)
class AtomicOrbitals:
    """The functions of a reference basis that the user's labels name.

    The active orbitals resemble them: all above AVAS's threshold, or the best ones for `counts`,
    the numbers of electrons and orbitals.
    """

    labels: tuple[str, ...]
    basis: str
    indices: tuple[int, ...]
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
        and element in (None, symbol.lower().rstrip("0123456789"))
        and shell in (own_shell, own_shell + direction)
    ]


def find_atomic_orbitals(labels: list[str], mol: Any) -> AtomicOrbitals:
    """Look the labels up in the minimal basis, or else in ANO-RCC, which has further shells."""
    from pyscf import gto

    is_light = max(map(gto.charge, mol.elements)) <= _LAST_ALL_ELECTRON_MINAO
    has_minimal = is_light and "K" not in mol.elements  # PySCF's minimal basis lacks potassium
    for basis in ("minao", "ano") if has_minimal else ("ano",):
        # Without its core potentials, the molecule numbers its shells as an all-electron atom does.
        reference = gto.M(atom=mol._atom, unit="bohr", basis=basis, cart=mol.cart, spin=None)
        names = reference.ao_labels(fmt=False)
        found = {label: _matches(label, names) for label in labels}
        if all(found.values()):
            indices = sorted({k for matches in found.values() for k in matches})
            return AtomicOrbitals(tuple(labels), basis, tuple(indices))
    missing = next(label for label, matches in found.items() if not matches)
    raise InputError(
        f"The label {missing!r} of {option('active')} matches no atomic orbital. Write an element "
        f"and a shell, as in '{mol.elements[0]} 2p' or '{mol.elements[0]} 2pz'. This molecule has "
        f"{', '.join(dict.fromkeys(mol.elements))}."
    )


def by_projection(mf: Any, request: AtomicOrbitals) -> tuple[Array, Array]:
    """AVAS on a restricted mean field: all orbitals, and each one's weight in the atomic ones.

    The weights rise through the doubly occupied orbitals and fall through the empty ones. The
    singly occupied ones lie between, and count as wholly atomic.
    """
    from pyscf.mcscf.avas import AVAS

    avas = AVAS(mf, list(request.indices), minao=request.basis, openshell_option=_KEEP_OPEN_SHELLS)
    avas.verbose = 0
    avas.canonicalize = False
    avas.threshold = -1.0  # all orbitals pass, and come in rising order of their weights
    orbitals = avas.kernel()[2]
    n_closed, n_filled = sorted(mf.mol.nelec)
    closed = avas.occ_weights[n_filled - n_closed :]
    weights = np.concatenate([closed, np.ones(n_filled - n_closed), avas.vir_weights[::-1]])
    return np.hstack([orbitals[:, :n_filled], orbitals[:, n_filled:][:, ::-1]]), weights
