"""The `Hamiltonian` class: integrals, electrons, a reference determinant and symmetries."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from nosd_torch.errors import InputError, warn
from nosd_torch.hamiltonian import transforms
from nosd_torch.hamiltonian.lattice import hubbard_model
from nosd_torch.hamiltonian.molecule import Molecule
from nosd_torch.hamiltonian.storage import pack_pairs, store_two_body
from nosd_torch.hamiltonian.symmetry import (
    EXACT,
    Symmetries,
    labelled_symmetries,
    spin_violation,
    verified,
)
from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import seeded
from nosd_torch.limits import require_memory_for
from nosd_torch.meanfield.broken import broken_symmetry
from nosd_torch.meanfield.electrons import split_electrons
from nosd_torch.meanfield.reference import (
    Reference,
    canonical,
    densities,
    find_reference,
)
from nosd_torch.readers.fcidump import read_fcidump

Array = NDArray[np.float64]


def _real_array(values: ArrayLike, name: str) -> Array:
    array = np.asarray(values.detach().cpu() if isinstance(values, torch.Tensor) else values)
    if not np.isfinite(array).all() or np.abs(array.imag).max(initial=0) > 1e-12:
        raise InputError(f"The {name} must be real and finite. Check how they were made.")
    return np.array(array.real, dtype=np.float64)


def _integrals(core: float, one_body: Sequence[Array], two_body: list[Array]) -> Integrals:
    blocks = tuple(torch.from_numpy((h + h.T) / 2) for h in (one_body[0], one_body[-1]))
    zeros = torch.zeros_like(blocks[0])
    return Integrals(core, blocks, store_two_body(two_body, len(zeros)), (zeros, zeros))


@dataclass(frozen=True, eq=False, repr=False)
class Hamiltonian:
    """An electronic Hamiltonian over real orthonormal orbitals. Build one with a class method.

    States, amplitudes and densities refer to the orbitals that it was built from. It has no
    device: its integrals follow the state that they are used with.
    """

    integrals: Integrals
    reference: Reference
    symmetries: Symmetries
    molecule: Molecule | None = None
    stated_irrep: str | None = None  # the irrep that the input asks for, as by ISYM
    cache: dict[Any, Any] = field(default_factory=dict, init=False)

    @property
    def n_orbitals(self) -> int:
        """The number of spatial orbitals, without the frozen ones."""
        return len(self.integrals.one_body[0])

    @property
    def n_electrons(self) -> tuple[int, int]:
        """The numbers of up and down electrons, without the frozen ones."""
        return self.reference.counts[0], self.reference.counts[1]

    @property
    def reference_energy(self) -> float:
        """The energy of the mean-field determinant."""
        return self.reference.energy

    @cached_property
    def spin_free(self) -> bool:
        """Whether both spins have the same integrals."""
        return spin_violation(self.integrals) < EXACT / 10

    def __repr__(self) -> str:
        return f"Hamiltonian(n_orbitals={self.n_orbitals}, n_electrons={self.n_electrons})"

    @classmethod
    def from_pyscf(cls, mf: Any, *, frozen: int | str = 0) -> "Hamiltonian":
        """From an RHF, ROHF, UHF or Kohn-Sham object, over its orbitals (the up ones for UHF).

        `frozen` is a number of doubly occupied orbitals, or "auto" for the chemical core. A CASCI
        or CASSCF object gives its active space.
        """
        from nosd_torch.hamiltonian.from_pyscf import (
            is_active_space,
            read_active_space,
            read_mean_field,
        )

        if not is_active_space(mf):
            return cls(*read_mean_field(mf, frozen))
        ham, irrep = cls(*read_active_space(mf, frozen)), getattr(mf.fcisolver, "wfnsym", None)
        return ham._stating(irrep, f"wfnsym={irrep!r}") if isinstance(irrep, str) else ham

    @classmethod
    def from_xyz(
        cls,
        path: str | os.PathLike[str],
        basis: str | os.PathLike[str],
        *,
        charge: int | None = None,
        spin: int | None = None,
        unit: str | None = None,
        frozen: int | str = 0,
        frame: int | None = None,
        ecp: str | os.PathLike[str] | None = None,
    ) -> "Hamiltonian":
        """From a geometry file of any format, over its RHF or ROHF orbitals.

        `basis` is a name, a file, or a choice by element such as "Li:sto-3g,H:6-31g". `spin` is
        n_up - n_down. Charge, spin and unit default to what the file says, or else angstrom.
        `frame` chooses among several geometries, counting from 1.
        """
        from nosd_torch.meanfield.scf import mean_field
        from nosd_torch.readers.geometry import read_geometry

        geometry = read_geometry(Path(path), charge=charge, spin=spin, unit=unit, frame=frame)
        mf = mean_field(geometry, os.fspath(basis), None if ecp is None else os.fspath(ecp))
        return cls.from_pyscf(mf, frozen=frozen)

    @classmethod
    def from_fcidump(
        cls,
        path: str | os.PathLike[str],
        *,
        charge: int = 0,
        spin: int | None = None,
        frozen: int | str = 0,
        core_energy: float | None = None,
    ) -> "Hamiltonian":
        """From an FCIDUMP, over its orbitals.

        `charge` is taken from NELEC, and `spin` replaces MS2. `core_energy` stands in for the
        file's constant, and admits a file without one.
        """
        dump = read_fcidump(Path(path), core_energy)
        total = dump.n_electrons - charge
        if spin is None and dump.spin is not None and (total - dump.spin) % 2:
            raise InputError(
                f"{path}: MS2={dump.spin} does not fit {total} electrons. State n_up - n_down, as "
                f"in --spin {total % 2}."
            )
        if spin is None and dump.spin is None and total % 2:
            warn(f"{path} has no MS2, so {total} electrons make a doublet; --spin overrides it.")
            dump = replace(dump, spin=1)
        counts = split_electrons(total, dump.spin if spin is None else spin, len(dump.one_body[0]))
        ham = cls._solved(_integrals(dump.core, dump.one_body, dump.two_body), counts, dump.orbsym)
        n_core = transforms.check_frozen(frozen, counts)
        ham = ham._frozen(n_core, dump.orbsym) if n_core else ham
        # Many programs write ISYM=1 whatever the state, and it says nothing of other electrons.
        if (dump.isym or 1) <= 1 or charge or spin not in (None, dump.spin):
            return ham
        irrep = str(
            (dump.isym or 1) - (0 in dump.orbsym)
        )  # ISYM counts from 1 even if ORBSYM does not
        return ham._stating(irrep, f"{path}: ISYM={dump.isym}")

    @classmethod
    def from_arrays(
        cls,
        one_body: ArrayLike,
        two_body: ArrayLike,
        n_electrons: int | tuple[int, int],
        *,
        core: float = 0.0,
    ) -> "Hamiltonian":
        """From h (m, m) and (pq|rs) in chemists' order, four-index or in one of PySCF's packings.

        For integrals that differ by spin, pass (h_up, h_down), and if need be the three arrays
        (up-up, up-down, down-down) as a tuple.
        """
        return from_integrals(one_body, two_body, n_electrons, core)

    @classmethod
    def hubbard(
        cls,
        shape: int | Sequence[int],
        u: float,
        *,
        t: float = 1.0,
        n_electrons: int | None = None,
        spin: int | None = None,
        periodic: bool = True,
    ) -> "Hamiltonian":
        """The Hubbard model over the sites in row-major order, half filled by default."""
        sides = (shape,) if isinstance(shape, int) else tuple(shape)
        integrals, operations = hubbard_model(sides, u, t, periodic)
        size = math.prod(sides)
        counts = split_electrons(size if n_electrons is None else n_electrons, spin, size)
        restricted, rng = find_reference(integrals, counts, restricted=True), seeded(0)
        found = [restricted, *(broken_symmetry(integrals, restricted, rng) for _ in range(6))]
        reference = min(found, key=lambda candidate: round(candidate.energy, 7))
        integrals = replace(integrals, density=densities(reference.occupied))
        return cls(integrals, reference, Symmetries(verified(integrals, operations)))

    @classmethod
    def _solved(
        cls,
        integrals: Integrals,
        counts: tuple[int, ...],
        orbsym: Sequence[int],
        known: Reference | None = None,
    ) -> "Hamiltonian":
        if known is None:
            known = find_reference(integrals, counts, restricted=spin_violation(integrals) < EXACT)
        reference = canonical(integrals, known.occupied)
        integrals = replace(integrals, density=densities(reference.occupied))
        return cls(integrals, reference, labelled_symmetries(integrals, orbsym))

    def _frozen(self, n_core: int, orbsym: Sequence[int]) -> "Hamiltonian":
        weight = sum(c[:, :n_core].square().sum(1) for c in self.reference.orbitals) / 2
        core = torch.as_tensor(weight) > 0.99
        if core.sum() != n_core:
            raise InputError(
                f"No {n_core} of the file's orbitals make up the mean field's core, so they cannot "
                "be frozen here. Freeze them in the program that writes the file."
            )
        labels = [
            label for label, is_core in zip(orbsym, core.tolist(), strict=False) if not is_core
        ]
        counts = tuple(n - n_core for n in self.n_electrons)
        return self._solved(transforms.freeze(self.integrals, core), counts, labels)

    def _stating(self, irrep: str, source: str) -> "Hamiltonian":
        if irrep in self.symmetries.irreps:
            return replace(self, stated_irrep=irrep)
        warn(
            f"{source} names no irrep that the integrals bear out, so the lowest state over all "
            "irreps is sought."
        )
        return self


def from_integrals(
    one_body: ArrayLike,
    two_body: ArrayLike,
    n_electrons: int | tuple[int, int],
    core: float,
    orbsym: Sequence[int] = (),
    near: Hamiltonian | None = None,
) -> Hamiltonian:
    """`Hamiltonian.from_arrays` with labels. A similar Hamiltonian may lend its reference."""
    h = _real_array(one_body, "one-body integrals")
    if (
        h.ndim not in (2, 3)
        or h.shape[:-2] not in ((), (2,))
        or h.shape[-1] != h.shape[-2]
        or not h.size
    ):
        raise InputError(f"One-body integrals must have shape (m, m) or (2, m, m), not {h.shape}.")
    if np.abs(h - h.swapaxes(-1, -2)).max() > 1e-7 or not math.isfinite(core):
        raise InputError("One-body integrals must be symmetric, and the core energy finite.")
    size = h.shape[-1]
    require_memory_for(size)
    split = (
        isinstance(two_body, tuple | list)
        and len(two_body) == 3
        and np.size(two_body[0]) != size**3
    )
    parts: Any = two_body if split or np.ndim(two_body) == 5 else [two_body]
    packed = [
        pack_pairs(_real_array(x, "two-body integrals"), size, same_spin=k != 1)
        for k, x in enumerate(parts)
    ]
    if isinstance(n_electrons, int | np.integer):
        counts = split_electrons(int(n_electrons), None, size)
    else:
        counts = split_electrons(int(sum(n_electrons)), int(n_electrons[0] - n_electrons[1]), size)
    integrals = _integrals(float(core), list(h.reshape(-1, size, size)), packed)
    fitting = near is not None and (near.n_orbitals, near.n_electrons) == (size, counts)
    return Hamiltonian._solved(
        integrals, counts, orbsym, near.reference if near and fitting else None
    )


def for_holes(ham: Hamiltonian) -> Hamiltonian:
    """The particle-hole transform. It has the same spectrum and the same symmetries."""
    integrals = transforms.particle_hole(ham.integrals)
    empty = tuple(c[:, n:] for c, n in zip(ham.reference.orbitals, ham.n_electrons, strict=True))
    return Hamiltonian(
        integrals, canonical(integrals, empty), ham.symmetries, None, ham.stated_irrep
    )


def with_reference(ham: Hamiltonian, reference: Reference) -> Hamiltonian:
    """The same integrals around another determinant, which may have another spin."""
    integrals = replace(ham.integrals, density=densities(reference.occupied))
    return replace(ham, integrals=integrals, reference=reference)


def penalised(ham: Hamiltonian, strength: float) -> Hamiltonian:
    """H + strength (S^2 - M (M + 1)), which favours the lowest total spin that M allows."""
    if not ham.spin_free:
        raise InputError(
            "A spin penalty needs integrals that are the same for both spins. Leave it out."
        )
    up, down = ham.n_electrons
    integrals = transforms.with_spin_penalty(ham.integrals, strength, up + down)
    lowest = abs(up - down) / 2
    return replace(
        ham, integrals=replace(integrals, core=integrals.core - strength * lowest * (lowest + 1))
    )


def molecule_of(ham: Hamiltonian, purpose: str) -> Molecule:
    """The molecule, for a purpose that cannot do without one."""
    if ham.molecule is None:
        raise InputError(
            f"{purpose} needs atoms and a basis, but this Hamiltonian has integrals only. Build "
            "it from an XYZ file or a PySCF object."
        )
    return ham.molecule
