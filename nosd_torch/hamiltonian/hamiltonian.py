"""The `Hamiltonian` class: integrals, electrons, a reference determinant and symmetries."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from nosd_torch.errors import InputError
from nosd_torch.hamiltonian import transforms
from nosd_torch.hamiltonian.from_arrays import read_arrays
from nosd_torch.hamiltonian.from_fcidump import read_dump
from nosd_torch.hamiltonian.lattice import hubbard_contents
from nosd_torch.hamiltonian.molecule import Molecule
from nosd_torch.hamiltonian.symmetry import (
    EXACT,
    Symmetries,
    spin_violation,
)
from nosd_torch.kernels.integrals import Integrals
from nosd_torch.meanfield.reference import (
    Reference,
    canonical,
    densities,
)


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
        return cls(*read_active_space(mf, frozen))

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
        return cls(*read_dump(Path(path), charge, spin, frozen, core_energy))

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
        return cls(*hubbard_contents(sides, u, t, n_electrons, spin, periodic))


def from_integrals(
    one_body: ArrayLike,
    two_body: ArrayLike,
    n_electrons: int | tuple[int, int],
    core: float,
    orbsym: Sequence[int] = (),
    near: Hamiltonian | None = None,
) -> Hamiltonian:
    """`Hamiltonian.from_arrays` with labels. A similar Hamiltonian may lend its reference."""
    start = None if near is None else near.reference
    return Hamiltonian(*read_arrays(one_body, two_body, n_electrons, core, orbsym, start))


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
