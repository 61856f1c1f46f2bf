"""A calculator for the Atomic Simulation Environment. Importing this needs ASE."""

import os
from collections.abc import Sequence
from typing import Any, ClassVar, Literal

from nosd_torch.errors import InputError, require_package
from nosd_torch.jobs.geometry.surface import Surface
from nosd_torch.system.orbitals.request import Active
from nosd_torch.system.readers.geometry import Geometry

require_package("ase", "nosd.Calculator")

from ase import units  # noqa: E402
from ase.calculators import calculator  # noqa: E402

_WITHOUT_POINT_GROUP = "flip,conjugation"


class Calculator(calculator.Calculator):
    """An ASE calculator with the variational energy, the forces and the dipole of one state.

    The first geometry fixes the number of determinants, and each later one starts from the state
    before it. The point group is not used unless `irrep` or `symmetry` asks for it, so neither a
    change of size nor one of symmetry puts a step in the energy. Results are in ASE's units.

    Args:
        basis: The basis set, as for `Hamiltonian.from_xyz`.
        charge: The net charge.
        spin: n_up - n_down. By default it is 0, and an odd number of electrons needs it.
        frozen: The number of doubly occupied orbitals to freeze, or "auto" for the chemical core.
        ecp: The effective core potential, as for `Hamiltonian.from_xyz`.
        active: An active space, which is followed from geometry to geometry. Unless it is given as
            numbers of electrons and orbitals, it needs `casscf=True`.
        x2c: Whether to include scalar relativity, by the spin-free X2C Hamiltonian.
        root: Which state of its sector to follow, from 0.
        **options: Keywords of `solve`, for the first geometry. Without a size or a rule for
            stopping, it is solved to `state_accuracy=1e-3`, within ten minutes.

    Examples:
        >>> from ase import Atoms
        >>> atoms = Atoms("H2", [(0, 0, 0), (0, 0, 0.74)])
        >>> atoms.calc = nosd.Calculator(basis="6-31g")
        >>> print(f"{atoms.get_potential_energy():.2f} eV, {atoms.get_forces()[1, 2]:.2f} eV/Å")
        -31.34 eV, 0.22 eV/Å
    """

    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy", "forces", "dipole"]

    def __init__(
        self,
        basis: str | os.PathLike[str],
        *,
        charge: int = 0,
        spin: int | None = None,
        frozen: int | Literal["auto"] = 0,
        ecp: str | os.PathLike[str] | None = None,
        active: Active | None = None,
        x2c: bool = False,
        root: int = 0,
        **options: Any,
    ) -> None:
        super().__init__()
        self._electrons = charge, spin
        if "irrep" not in options:
            options = {"symmetry": _WITHOUT_POINT_GROUP} | options
        self._surface = Surface(basis, ecp, frozen, active, x2c, root, options)
        self._symbols: list[str] = []

    def calculate(
        self,
        atoms: Any = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = calculator.all_changes,
    ) -> None:
        """Solve a geometry and fill `results`. ASE calls this when the atoms have changed."""
        super().calculate(atoms, properties, system_changes)
        atoms = self.atoms
        if atoms.pbc.any():
            raise InputError("Periodic cells are not supported. Set atoms.pbc = False.")
        if atoms.get_chemical_symbols() != self._symbols:  # another molecule
            self._symbols = atoms.get_chemical_symbols()
            self._surface.anchor = None
        positions = map(tuple, atoms.positions / units.Bohr)
        placed = list(zip(self._symbols, positions, strict=True))
        point = self._surface(Geometry(placed, *self._electrons))
        self.results = {
            "energy": point.energy * units.Hartree,
            "free_energy": point.energy * units.Hartree,
            "forces": point.forces * units.Hartree / units.Bohr,
            "dipole": point.dipole * units.Bohr,
        }
