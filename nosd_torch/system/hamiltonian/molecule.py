"""The molecule behind a Hamiltonian, as plain data that can be stored."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nosd_torch.system.hamiltonian.orbital_space import OrbitalSpace
from nosd_torch.system.types import Array


def _copy(array: Array) -> Array:
    return np.array(array, dtype=np.float64, order="C")


def _numbers_only(value: Any) -> Any:
    """Return nested lists of numbers as they are, and refuse anything else.

    PySCF evaluates text in places where it expects numbers, so stored text must not reach it.
    """
    if isinstance(value, list):
        return [_numbers_only(item) for item in value]
    if not isinstance(value, int | float):
        raise ValueError(f"expected a number in the stored molecule, not {value!r}")
    return value


@dataclass(frozen=True, eq=False)
class Molecule:
    """The atoms, the basis and the orbitals that a Hamiltonian was built from.

    Attributes:
        description: The atoms, the basis, the core potentials, the charge and the spin, as JSON.
            It also holds the auxiliary basis of any density fitting, and whether X2C is used.
        orbitals: The core, active and external orbitals.
        hcore: The mean field's own one-electron Hamiltonian, (AOs, AOs). It includes the terms of
            core potentials, point charges and X2C.
        point_charges: Rows of a charge in units of e and its position in bohr, (n, 4).
        survey: The kind, the spin (n_up - n_down) and the energy of each mean-field solution in
            the full basis, if `active` chose the orbitals.
    """

    description: str
    orbitals: OrbitalSpace
    hcore: Array
    point_charges: Array
    survey: tuple[dict[str, Any], ...] = ()

    @property
    def mo_coeff(self) -> Array:
        """The active orbitals, (AOs, m)."""
        return self.orbitals.active

    @property
    def core_coeff(self) -> Array:
        """The orbitals that every determinant fills, (AOs, n_core)."""
        return self.orbitals.core

    @classmethod
    def from_pyscf(
        cls,
        mol: Any,
        orbitals: OrbitalSpace,
        hcore: Array,
        point_charges: Array,
        *,
        auxiliary_basis: Any = None,
        x2c: bool = False,
    ) -> "Molecule":
        """Record a built PySCF molecule, with copies of the arrays."""
        record = {
            "atoms": mol._atom,
            "basis": mol._basis,
            "ecp": mol._ecp,
            "pseudo": mol._pseudo,
            "cart": bool(mol.cart),
            "charge": int(mol.charge),
            "spin": int(mol.spin),
            "omega": float(mol.omega),
            "auxiliary_basis": auxiliary_basis,
            "x2c": x2c,
        }
        text = json.dumps(record, default=lambda array: array.tolist())
        blocks: dict[str, Any] = {
            name: _copy(getattr(orbitals, name)) for name in ("core", "active", "external")
        }
        return cls(text, replace(orbitals, **blocks), _copy(hcore), _copy(point_charges))

    @property
    def auxiliary_basis(self) -> dict[str, Any] | None:
        """The shells of each element that fit the two-electron integrals, or None if exact."""
        shells = json.loads(self.description).get("auxiliary_basis")
        return shells and {name: _numbers_only(list(rows)) for name, rows in shells.items()}

    @property
    def uses_x2c(self) -> bool:
        """Whether `hcore` is the scalar relativistic Hamiltonian of X2C."""
        return bool(json.loads(self.description).get("x2c"))

    def with_spin(self, spin: int) -> "Molecule":
        """The same molecule with another n_up - n_down."""
        return replace(self, description=json.dumps(json.loads(self.description) | {"spin": spin}))

    def summary(self) -> dict[str, Any]:
        """What a run's summary says of the active space, its survey, density fitting and X2C."""
        space = self.orbitals
        facts: dict[str, Any] = {}
        if space.origin:
            electrons = self.build().nelectron - 2 * space.core.shape[1]
            facts["active_space"] = {
                "electrons": electrons,
                "orbitals": space.active.shape[1],
                "origin": space.origin,
                "frozen": space.n_frozen,
                "core": space.core.shape[1],
                "external": space.external.shape[1],
            }
        if self.survey:
            facts["full_basis_survey"] = list(self.survey)
        if space.origin or self.auxiliary_basis:
            facts["density_fitting"] = self.auxiliary_basis is not None
        if self.uses_x2c:
            facts["x2c"] = True
        return facts

    def nuclear_repulsion(self) -> float:
        """The energy of the nuclei with each other and with the point charges."""
        mol = self.build()
        real = mol.atom_charges() != 0
        offsets = mol.atom_coords()[real, None] - self.point_charges[:, 1:]
        potentials = (self.point_charges[:, 0] / np.linalg.norm(offsets, axis=2)).sum(1)
        return float(mol.energy_nuc() + mol.atom_charges()[real] @ potentials)

    def build(self) -> Any:
        """The PySCF molecule. It knows nothing of point charges or other terms in `hcore`."""
        from pyscf import gto

        record = json.loads(self.description)
        tables = {
            key: {name: _numbers_only(list(rows)) for name, rows in record[key].items()}
            for key in ("basis", "ecp", "pseudo")
        }
        mol = gto.M(
            atom=[(str(name), _numbers_only(list(x))) for name, x in record["atoms"]],
            unit="bohr",
            cart=bool(record["cart"]),
            charge=int(record["charge"]),
            spin=int(record["spin"]),
            verbose=0,
            **tables,
        )
        mol.omega = float(record.get("omega", 0))
        return mol
