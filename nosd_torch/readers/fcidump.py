"""Turn the lines of an FCIDUMP into integrals, or refuse the file by name."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nosd_torch.errors import InputError, warn
from nosd_torch.limits import MAX_ORBITALS, require_memory_for
from nosd_torch.readers.fcidump_text import Entries, Header, read_entries, read_header

Array = NDArray[np.float64]
_Mask = NDArray[np.bool_]

_CONFLICT = 1e-5  # repeats that are closer than this differ by rounding, and are averaged
# These flags drop the eightfold symmetry, unless the file shows that its integrals have it.
_DIALECTS = {
    "ST": "a transcorrelated Hamiltonian, which is not Hermitian and has no variational energy",
    "SYMLZ": "integrals over complex Lz orbitals, which lack the eightfold symmetry",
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


def _pair(p: NDArray[Any], q: NDArray[Any]) -> NDArray[Any]:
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
    """Average the chosen entries, never add them: many programs repeat equivalent integrals."""
    rows, columns, values = rows[chosen], columns[chosen], entries.values[chosen]
    if symmetric:
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
    matrix = np.zeros((size, size))
    matrix[rows, columns] = values
    excess = values - matrix[rows, columns]
    differs = np.flatnonzero(np.abs(excess) > _CONFLICT)
    if len(differs):
        lines = entries.lines[chosen][(rows == rows[differs[0]]) & (columns == columns[differs[0]])]
        raise InputError(
            f"{path}, line {entries.lines[chosen][differs[0]]}: this integral conflicts with its "
            f"equivalent on line {lines[-1]}. The file is damaged, not Hermitian, or over complex "
            "orbitals; write it again with real orbitals."
        )
    if np.abs(excess).max(initial=0) > 1e-13:
        place = np.unique(rows.astype(np.int64) * size + columns, return_inverse=True)[1]
        matrix[rows, columns] += (np.bincount(place, excess) / np.bincount(place))[place]
    if symmetric:
        matrix[columns, rows] = matrix[rows, columns]
    return matrix


def _refuse(path: Path, entries: Entries, bad: _Mask, reason: str) -> None:
    if bad.any():
        raise InputError(f"{path}, line {entries.lines[bad.argmax()]}: {reason}")


def _shows_symmetry(entries: Entries) -> bool:
    """Whether every integral stands with all its equivalents, and agrees with them."""
    listed = entries.indices[:, 1] > 0
    index, first = np.unique(entries.indices[listed], axis=0, return_index=True)
    values, (p, q, r, s) = entries.values[listed][first], index.astype(np.int64).T
    left, right = _pair(p, q), _pair(r, s)
    kind = np.unique(_pair(left, right), return_inverse=True)[1]
    equivalents = (1 + (p != q)) * (1 + (r != s)) * (1 + ((left != right) & (r > 0)))
    mean = np.bincount(kind, values)[kind] / equivalents  # those left out count as zero
    return bool(np.abs(mean - values).max(initial=0) < _CONFLICT)


def _check_dialect(path: Path, header: Header, entries: Entries) -> None:
    for key, meaning in _DIALECTS.items():
        if header.is_set(key) and not _shows_symmetry(entries):
            raise InputError(
                f"{path}: {key} in the header marks {meaning}, and the lines do not show "
                "otherwise. That is not supported; write a plain FCIDUMP over real orbitals."
            )


def _electrons(path: Path, header: Header) -> tuple[int, int | None]:
    """Their number, and n_up - n_down if the file tells it."""
    spin, counts = header.integer("MS2") if "MS2" in header else None, header.integers("NELEC")
    if len(counts) != 2:
        return header.integer("NELEC"), spin
    if spin not in (None, counts[0] - counts[1]):
        warn(f"{path}: MS2={spin} contradicts NELEC={tuple(counts)}, which is followed.")
    return sum(counts), counts[0] - counts[1]


def _size(path: Path, header: Header) -> int:
    if header.is_set("TREL"):
        raise InputError(
            f"{path}: TREL in the header marks relativistic integrals over spinors. That is not "
            "supported; write a plain FCIDUMP over real orbitals."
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


def _core_energy(path: Path, entries: Entries, size: int, given: float | None) -> float:
    """The constant. Its line stands last, or else all of h must stand, to rule out truncation."""
    used = entries.indices > 0
    core, one = ~used[:, 0], used[:, 1] & ~used[:, 2]
    if given is not None and not np.isfinite(given):
        raise InputError(f"--core-energy must be a finite energy in hartree, not {given}.")
    ends_well = (
        core.any() and used[:, 1].any() and entries.lines[core][-1] > entries.lines[used[:, 1]][-1]
    )
    whole = (
        core.any()
        and used[:, 1].any()
        and (not one.any() or len(np.unique(entries.indices[one, :2])) >= size)
    )
    if not (ends_well or whole or (given is not None and one.any())):
        raise InputError(
            f"{path}, line {entries.lines[-1] if len(core) else 1}: the file ends before its last "
            "integral or its core energy, so it may be truncated. Write it again; if it is whole "
            "and only lacks the core line, pass --core-energy 0."
        )
    zeros = np.zeros(len(core), np.int32)
    stated = float(_fill(path, entries, core & (entries.values != 0), zeros, zeros, 1, False)[0, 0])
    if given is not None and stated not in (0, given):
        warn(f"{path}: using --core-energy {given}, not the file's {stated}.")
    return stated if given is None else float(given)


def read_fcidump(path: Path, core_energy: float | None = None) -> Fcidump:
    """Read a restricted file, or an unrestricted one in the layout of Molpro, Psi4 or Qiskit."""
    header, pieces, line = read_header(path)
    declared, electrons = _size(path, header), _electrons(path, header)
    entries = read_entries(path, pieces, line, declared)
    _check_dialect(path, header, entries)
    orbital, spins, size = _spins(path, header, entries, declared)
    used = entries.indices > 0
    _refuse(
        path,
        entries,
        (used[:, 1:] > used[:, :-1]).any(1) | (used[:, 2] != used[:, 3]),
        "these indices name no integral. Orbitals count from 1, and zeros stand last.",
    )
    two, one = used[:, 3], used[:, 1] & ~used[:, 2]
    constant = _core_energy(path, entries, size, core_energy)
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
        *electrons,
        labels if len(labels) == size and spins is None else [],
        next(iter(header.integers("ISYM")), None),
    )
