"""Turn the lines of an FCIDUMP into integrals, or refuse the file by name."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nosd_torch.errors import InputError
from nosd_torch.limits import MAX_ORBITALS, require_memory_for
from nosd_torch.readers.fcidump_text import Entries, Header, read_entries, read_header

Array = NDArray[np.float64]
_Mask = NDArray[np.bool_]

_CONFLICT = 1e-7
_DIALECTS = {
    "ST": "a transcorrelated Hamiltonian, which is not Hermitian and has no variational energy",
    "SYMLZ": "integrals over complex Lz orbitals, which lack the eightfold symmetry",
    "TREL": "relativistic integrals over spinors",
    "COMPLEX": "complex integrals",
    "IGENERAL": "integrals without permutational symmetry",
}


@dataclass(frozen=True)
class Fcidump:
    """A file's content. Two-body integrals are matrices over the pairs p >= q."""

    core: float
    one_body: list[Array]  # one, or up and down
    two_body: list[Array]  # one, or up-up, up-down and down-down
    n_electrons: int
    spin: int | None
    orbsym: list[int]
    isym: int | None


def _pair(p: NDArray[np.int32], q: NDArray[np.int32]) -> NDArray[np.int32]:
    high = np.maximum(p, q)
    return high * (high + 1) // 2 + np.minimum(p, q)


def _fill(
    path: Path,
    entries: Entries,
    chosen: _Mask,
    rows: NDArray[np.int32],
    columns: NDArray[np.int32],
    size: int,
    symmetric: bool,
) -> Array:
    """Assign the chosen entries, never add them: many programs repeat equivalent integrals."""
    rows, columns, values = rows[chosen], columns[chosen], entries.values[chosen]
    if symmetric:
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
    matrix = np.zeros((size, size))
    matrix[rows, columns] = values
    differs = np.flatnonzero(np.abs(matrix[rows, columns] - values) > _CONFLICT)
    if len(differs):
        lines = entries.lines[chosen][(rows == rows[differs[0]]) & (columns == columns[differs[0]])]
        raise InputError(
            f"{path}, line {entries.lines[chosen][differs[0]]}: this integral conflicts with its "
            f"equivalent on line {lines[-1]}. The file is damaged, not Hermitian, or over complex "
            "orbitals; write it again with real orbitals."
        )
    if symmetric:
        matrix[columns, rows] = matrix[rows, columns]
    return matrix


def _refuse(path: Path, entries: Entries, bad: _Mask, reason: str) -> None:
    if bad.any():
        raise InputError(f"{path}, line {entries.lines[bad.argmax()]}: {reason}")


def _check_dialect(path: Path, header: Header) -> int:
    for key, meaning in _DIALECTS.items():
        if header.is_set(key):
            raise InputError(
                f"{path}: {key} in the header marks {meaning}. That is not supported; write a "
                "plain FCIDUMP over real orbitals."
            )
    if any(points > 1 for points in header.integers("NPROP")):
        raise InputError(
            f"{path}: NPROP in the header marks complex k-point orbitals. Write a supercell with "
            "real orbitals."
        )
    size = header.integer("NORB")
    if not 1 <= size <= MAX_ORBITALS * (2 if header.is_set("UHF") else 1):
        raise InputError(
            f"{path}: NORB={size} is outside the limit of 1 to {MAX_ORBITALS} orbitals. Choose an "
            "active space."
        )
    require_memory_for(size // 2 if header.is_set("UHF") else size)
    return size


def _spins(
    path: Path, header: Header, entries: Entries, size: int
) -> tuple[NDArray[np.int32], NDArray[np.int32] | None, int]:
    """Zero-based orbitals, the spin of each index in an unrestricted file, and the size."""
    index = entries.indices
    separator = ~index.any(1)
    diagonal = np.unique(index[(index[:, 0] == index[:, 1]) & (index[:, 2] == 0), 0])
    unflagged = np.array_equal(diagonal[diagonal > 0], np.arange(1, 2 * size + 1))  # Qiskit
    _refuse(
        path,
        entries,
        (index.min(1) < 0) | (index.max(1) > size * (1 + unflagged)),
        f"an index lies outside 1 to NORB={size}. Correct the header or write the file again.",
    )
    if unflagged:
        return (index - 1) % size, (index - 1) // size, size
    if header.is_set("IUHF") or (header.is_set("UHF") and separator.sum() == 6):  # Molpro
        if separator.sum() != 6:
            raise InputError(
                f"{path}, line {entries.lines[-1]}: IUHF promises five blocks, each ended by a "
                "line of zeros, and then the core energy. The file is truncated; write it again."
            )
        block = np.cumsum(separator)
        misplaced = (index[:, 1] > 0) & ((block > 4) | ((index[:, 2] > 0) != (block < 3)))
        _refuse(
            path,
            entries,
            misplaced,
            "this integral stands in the wrong block for IUHF=1. Write the file again.",
        )
        table = np.array(
            [[0] * 4, [1] * 4, [0, 0, 1, 1], [0] * 4, [1] * 4, [0] * 4, [0] * 4], np.int32
        )
        return index - 1, table[block], size
    if header.is_set("UHF"):  # Psi4 and HANDE
        if size % 2:
            raise InputError(
                f"{path}: with UHF=.TRUE., NORB counts spin orbitals and must be even, not {size}."
            )
        return (index - 1) // 2, (index - 1) % 2, size // 2
    return index - 1, None, size


def read_fcidump(path: Path) -> Fcidump:
    """Read a restricted file, or an unrestricted one in the layout of Molpro, Psi4 or Qiskit."""
    header, pieces, line = read_header(path)
    declared, n_electrons = _check_dialect(path, header), header.integer("NELEC")
    entries = read_entries(path, pieces, line, declared)
    orbital, spins, size = _spins(path, header, entries, declared)
    used = entries.indices > 0
    _refuse(
        path,
        entries,
        (used[:, 1:] > used[:, :-1]).any(1) | (used[:, 2] != used[:, 3]),
        "these indices name no integral. Orbitals count from 1, and zeros stand last.",
    )
    two, one, core = used[:, 3], used[:, 1] & ~used[:, 2], ~used[:, 0]
    core_is_early = (
        core.any() and one.any() and entries.lines[core][-1] < entries.lines[used[:, 1]][-1]
    )
    if (
        not core.any()
        or not used[:, 1].any()
        or (core_is_early and len(np.unique(orbital[one, :2])) < size)
    ):
        raise InputError(
            f"{path}, line {entries.lines[-1] if len(core) else line}: the file ends before its "
            "last integral or its core energy, so it is probably truncated. Write it again; if "
            "the core energy is zero, end it with the line '0.0 0 0 0 0'."
        )
    constants = core & (entries.values != 0)
    zeros = np.zeros(len(core), np.int32)
    constant = float(_fill(path, entries, constants, zeros, zeros, 1, False)[0, 0])
    p, q = orbital[:, 0], orbital[:, 1]
    left, right, pairs = _pair(p, q), _pair(orbital[:, 2], orbital[:, 3]), size * (size + 1) // 2
    if spins is None:
        one_body = [_fill(path, entries, one, p, q, size, True)]
        two_body = [_fill(path, entries, two, left, right, pairs, True)]
    else:
        flips = (used[:, 1] & (spins[:, 0] != spins[:, 1])) | (two & (spins[:, 2] != spins[:, 3]))
        _refuse(
            path,
            entries,
            flips & (np.abs(entries.values) > _CONFLICT),
            "this integral flips a spin, so the file is relativistic or its UHF flag is wrong. "
            "Check the header.",
        )
        one, two = one & ~flips, two & ~flips
        one_body = [
            _fill(path, entries, one & (spins[:, 0] == s), p, q, size, True) for s in (0, 1)
        ]
        down_first = spins[:, 0] > spins[:, 2]
        left, right = np.where(down_first, right, left), np.where(down_first, left, right)
        kind = spins[:, 0] + spins[:, 2]
        two_body = [
            _fill(path, entries, two & (kind == k), left, right, pairs, k != 1) for k in range(3)
        ]
    labels = header.integers("ORBSYM")
    return Fcidump(
        constant,
        one_body,
        two_body,
        n_electrons,
        header.integer("MS2") if "MS2" in header else None,
        labels if len(labels) == size and spins is None else [],
        next(iter(header.integers("ISYM")), None),
    )
