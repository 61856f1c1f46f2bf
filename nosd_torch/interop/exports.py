"""Files for other programs. docs/formats.md describes them."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nosd_torch.ansatz.all_electrons import orbitals_with_core, plain_sum
from nosd_torch.ansatz.slater_sum import SlaterSum, unit_form
from nosd_torch.errors import InputError
from nosd_torch.files import replacing
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.observables.densities import natural_orbitals
from nosd_torch.observables.evaluator import check_fit


def _npz(psi: SlaterSum, ham: Hamiltonian, path: Path) -> None:
    molecule = ham.molecule
    arrays: dict[str, Any] = {"n_frozen": molecule.core_coeff.shape[1] if molecule else 0}
    if molecule:
        arrays["mo_coeff"] = orbitals_with_core(molecule).numpy()
    if len(psi.orbitals) == 2 and not psi.projector.rotates_spin:
        arrays |= {
            name: x.numpy() for name, x in plain_sum(psi, molecule, "This export")._asdict().items()
        }
    else:
        coeffs, (dets,) = unit_form(psi.expand().cpu())
        core, size = arrays["n_frozen"], psi.n_orbitals
        orbitals = np.zeros((len(dets), 2, core + size, 2 * core + dets.shape[2]), complex)
        orbitals[:, :, :core, : 2 * core] = np.eye(2 * core).reshape(2, core, 2 * core)
        orbitals[:, :, core:, 2 * core :] = dets.unflatten(1, (2, size)).numpy()
        arrays |= {
            "coeffs": coeffs.numpy(),
            "orbitals": orbitals.reshape(len(dets), 2 * (core + size), -1),
        }
    with open(path, "wb") as file:
        np.savez(file, **arrays)


def _pairs(values: NDArray[np.complex128]) -> NDArray[np.float64]:
    return np.stack([values.real, values.imag], axis=-1)


def _qmcpack(psi: SlaterSum, ham: Hamiltonian, path: Path) -> None:
    import h5py

    coeffs, up, down = (x.numpy() for x in plain_sum(psi, ham.molecule, "QMCPACK's NOMSD trial"))
    size, leading = up.shape[1], np.abs(coeffs).argmax()
    with h5py.File(path, "w") as file:
        group = file.create_group("Wavefunction/NOMSD")
        group["dims"] = np.array([size, up.shape[2], down.shape[2], 2, len(coeffs)], np.int32)
        group["ci_coeffs"] = _pairs(coeffs)
        group["Psi0_alpha"], group["Psi0_beta"] = _pairs(up[leading]), _pairs(down[leading])
        for k, orbitals in enumerate(
            block for pair in zip(up, down, strict=True) for block in pair
        ):
            count, sparse = orbitals.shape[1], group.create_group(f"PsiT_{k}")
            starts = size * np.arange(count + 1, dtype=np.int32)
            sparse["dims"] = np.array([count, size, count * size], np.int32)
            sparse["data_"] = _pairs(orbitals.conj().T.ravel())
            sparse["jdata_"] = np.tile(np.arange(size, dtype=np.int32), count)
            sparse["pointers_begin_"], sparse["pointers_end_"] = starts[:-1], starts[1:]


def _molden(psi: SlaterSum, ham: Hamiltonian, path: Path) -> None:
    from pyscf.tools import molden

    molecule = molecule_of(ham, "A Molden file")
    mol, (occupations, orbitals) = (
        molecule.build(),
        (x.cpu().numpy() for x in natural_orbitals(psi)),
    )
    if any(mol.bas_angular(i) > 4 for i in range(mol.nbas)):
        raise InputError(
            "The Molden format ends at g functions, and this basis has higher ones. Use "
            "nosd.natural_orbitals."
        )
    occupations = np.concatenate([np.full(molecule.core_coeff.shape[1], 2.0), occupations])
    molden.from_mo(
        mol,
        str(path),
        np.hstack([molecule.core_coeff, molecule.mo_coeff @ orbitals]),
        occ=occupations,
        ene=-occupations,
    )


def export(
    psi: SlaterSum, ham: Hamiltonian, path: str | os.PathLike[str], *, to: str = "npz"
) -> None:
    """Write the plain sum ("npz", "qmcpack") or natural orbitals ("molden"), with the core."""
    writers = {"npz": _npz, "qmcpack": _qmcpack, "molden": _molden}
    if to not in writers:
        raise InputError(f"Unknown format {to!r}: use {', '.join(writers)}.")
    check_fit(psi, ham)
    with replacing(Path(path)) as temporary:
        writers[to](psi, ham, temporary)
