"""A calculator for the Atomic Simulation Environment. Importing this needs ASE."""

import os
from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np

from nosd_torch.driver.loop import Stop, finished
from nosd_torch.driver.runner import run_job
from nosd_torch.driver.signals import Interrupted
from nosd_torch.errors import InputError, require_package
from nosd_torch.jobs.geometry.surface import Surface, SurfaceOptions
from nosd_torch.system.orbitals.request import Active
from nosd_torch.system.readers.geometry import Geometry

require_package("ase", "nosd.Calculator")

from ase import units  # noqa: E402
from ase.calculators import calculator  # noqa: E402

_WITHOUT_POINT_GROUP = "flip,conjugation"
_NEARLY_WHOLE = 0.05  # the rounding that a sum of partial charges or moments may have


def _total(values: Any, keyword: str, source: str) -> int | None:
    """The whole number that the atoms' charges or moments add up to, or None if they have none."""
    if not values.any():
        return None
    total = float(np.linalg.norm(values.sum(0)) if keyword == "spin" else values.sum())
    if not abs(total - np.rint(total)) <= _NEARLY_WHOLE:
        raise InputError(
            f"The initial {source} of the atoms add up to {total:g}, which is no whole number. "
            f"Change them, or give the calculator `{keyword}`."
        )
    return round(total)


class Calculator(calculator.Calculator):
    """An ASE calculator with the variational energy, the forces and the dipole of one state.

    The first geometry fixes the number of determinants, and each later one starts from the state
    before it. The point group is not used unless `irrep` or `symmetry` asks for it, so neither a
    change of size nor one of symmetry puts a step in the energy. Results are in ASE's units.
    Other atoms, another charge or spin, or a change through `set` begin anew.

    Args:
        basis: The basis set, as for `Hamiltonian.from_xyz`.
        charge: The net charge. By default it is the sum of the atoms' initial charges.
        spin: n_up - n_down. By default it is the sum of their initial magnetic moments. If they
            have none it is 0, and an odd number of electrons needs it.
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
        charge: int | None = None,
        spin: int | None = None,
        frozen: int | Literal["auto"] = 0,
        ecp: str | os.PathLike[str] | None = None,
        active: Active | None = None,
        x2c: bool = False,
        root: int = 0,
        **options: Any,
    ) -> None:
        self._surface: Surface | None = None
        self._molecule: object = None
        system = {"frozen": frozen, "ecp": ecp, "active": active, "x2c": x2c}
        super().__init__(basis=basis, charge=charge, spin=spin, root=root, **system, **options)

    def set(self, **parameters: Any) -> dict[str, Any]:
        """Change any of the arguments above, and return those that have changed."""
        paths = {k: os.fspath(x) for k, x in parameters.items() if isinstance(x, os.PathLike)}
        self._new_surface(self.parameters | parameters)  # a refusal then changes nothing
        changed: dict[str, Any] = super().set(**parameters | paths)
        if changed:
            self.reset()
            self._surface = None
        return changed

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        """The arguments that a trajectory can store. A `start` or a `callback` is left out."""
        plain = {k: x for k, x in self.parameters.items() if k not in ("start", "callback")}
        return {k: str(x) if k == "device" else x for k, x in plain.items()}

    @staticmethod
    def _new_surface(parameters: dict[str, Any]) -> Surface:
        options = {k: x for k, x in parameters.items() if k not in ("charge", "spin")}
        system = {name: options.pop(name) for name in ("basis", "ecp", "frozen", "active", "x2c")}
        if options.get("irrep") is None:
            options["symmetry"] = options.get("symmetry") or _WITHOUT_POINT_GROUP
        return Surface(**system, options=SurfaceOptions.of(**options))

    def _geometry(self, atoms: Any) -> Geometry:
        if atoms.pbc.any():
            raise InputError("Periodic cells are not supported. Set atoms.pbc = False.")
        charge, spin = self.parameters["charge"], self.parameters["spin"]
        if charge is None:
            charge = _total(atoms.get_initial_charges(), "charge", "charges") or 0
        if spin is None:
            spin = _total(atoms.get_initial_magnetic_moments(), "spin", "magnetic moments")
        positions = map(tuple, atoms.positions / units.Bohr)
        return Geometry(
            list(zip(atoms.get_chemical_symbols(), positions, strict=True)), charge, spin
        )

    def calculate(
        self,
        atoms: Any = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = calculator.all_changes,
    ) -> None:
        """Solve a geometry and fill `results`. ASE calls this when the atoms have changed."""
        super().calculate(atoms, properties, system_changes)
        geometry = self._geometry(self.atoms)
        molecule = self.atoms.get_chemical_symbols(), geometry.charge, geometry.spin
        surface, self._surface = self._surface, None  # after a failure, the next call begins anew
        if surface is None or molecule != self._molecule:
            surface = self._new_surface(self.parameters)
            first = surface.first_run(geometry, surface.options)
            if run_job(first) == "interrupt":  # its size must not become that of every geometry
                raise Interrupted("interrupt")
            surface.begin(geometry, first)
        point = finished(surface.solve(geometry, Stop()))
        self._surface, self._molecule = surface, molecule
        self.results = {
            "energy": point.energy * units.Hartree,
            "free_energy": point.energy * units.Hartree,
            "forces": point.forces * units.Hartree / units.Bohr,
            "dipole": point.dipole * units.Bohr,
        }
