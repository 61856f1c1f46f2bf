"""The molecule behind a Hamiltonian, as plain data that can be stored."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


def _numbers_only(value: Any) -> Any:
    """PySCF evaluates text in places where it expects numbers, so stored text must not reach it."""
    if isinstance(value, list):
        return [_numbers_only(item) for item in value]
    if not isinstance(value, int | float):
        raise ValueError(f"expected a number in the stored molecule, not {value!r}")
    return value


@dataclass(frozen=True)
class Molecule:
    """Atoms and basis, the orbitals of the Hamiltonian, and the frozen core."""

    description: str  # JSON
    mo_coeff: NDArray[np.float64]  # (AOs, m)
    core_coeff: NDArray[np.float64]  # (AOs, frozen)
    hcore: NDArray[np.float64]  # (AOs, AOs): the mean field's own, with ECP and X2C terms

    @classmethod
    def from_pyscf(cls, mol: Any, *arrays: NDArray[np.float64]) -> "Molecule":
        """Record a built PySCF molecule, with the arrays in the order of the fields."""
        record = {
            "atoms": mol._atom,
            "basis": mol._basis,
            "ecp": mol._ecp,
            "pseudo": mol._pseudo,
            "cart": bool(mol.cart),
            "charge": int(mol.charge),
            "spin": int(mol.spin),
            "omega": float(mol.omega),
        }
        text = json.dumps(record, default=lambda array: array.tolist())
        return cls(text, *(np.array(x, order="C") for x in arrays))

    def build(self) -> Any:
        """The PySCF molecule."""
        from pyscf import gto

        record = json.loads(self.description)
        tables = {
            key: {name: _numbers_only(list(rows)) for name, rows in record[key].items()}
            for key in ("basis", "ecp", "pseudo")
        }
        mol = gto.M(
            atom=[(str(name), _numbers_only(list(position))) for name, position in record["atoms"]],
            unit="bohr",
            cart=bool(record["cart"]),
            charge=int(record["charge"]),
            spin=int(record["spin"]),
            verbose=0,
            **tables,
        )
        mol.omega = float(record.get("omega", 0))
        return mol
