"""Trial wavefunctions for PyQMC and ipie, handed over in memory."""

from importlib import import_module
from typing import Any

import numpy as np
import scipy.linalg

from nosd_torch.ansatz.all_electrons import (
    PlainSum,
    orbitals_with_core,
    plain_sum,
    require_unrestricted,
)
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.interop.afqmc import checked_form
from nosd_torch.observables.densities import rdm1
from nosd_torch.strategy.compact import compact


def _extra(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise ImportError(
            f"This needs the optional package {package}. Install it with: pip install {package}"
        ) from None


def to_pyqmc(
    psi: SlaterSum, ham: Hamiltonian, *, max_dets: int | None = None, max_loss: float | None = None
) -> tuple[Any, Any]:
    """The PySCF molecule and a PyQMC `Slater` wavefunction, for VMC and DMC.

    Unless the state's orbitals are real, the wavefunction is complex and DMC runs fixed-phase. It
    is what `compact` makes of the state, and its attribute `energy` is its variational energy.
    """
    slater = _extra("pyqmc.wf.slater")
    from pyscf import scf

    molecule = molecule_of(ham, "PyQMC")
    require_unrestricted(psi, "PyQMC")
    found = compact(psi, ham, max_dets=max_dets, max_loss=max_loss)
    arrays = [x.numpy() for x in plain_sum(found.state, molecule)]
    coeffs, *blocks = (
        arrays
        if any(np.abs(x.imag).max(initial=0) > 1e-14 for x in arrays)
        else (x.real for x in arrays)
    )
    mol, basis = molecule.build(), orbitals_with_core(molecule).numpy()
    mf = scf.uhf.UHF(mol)
    mf.mo_coeff = [
        np.hstack(list(basis @ block)) for block in blocks
    ]  # all determinants side by side
    counts = [block.shape[2] for block in blocks]
    terms = [(c, [list(range(k * n, (k + 1) * n)) for n in counts]) for k, c in enumerate(coeffs)]
    mf.to_uhf = lambda: mf
    wavefunction = slater.Slater(mol, mf, determinants=terms)
    wavefunction.energy = found.energy
    return mol, wavefunction


def to_ipie(
    psi: SlaterSum,
    ham: Hamiltonian,
    *,
    active_only: bool = False,
    max_dets: int | None = None,
    max_loss: float | None = None,
) -> tuple[Any, Any]:
    """ipie's Hamiltonian and a `NOCI` trial, ready for `AFQMC.build`.

    Both include any frozen core, unless `active_only`; the electron counts are `trial.num_elec`.
    The trial is what `compact` makes of the state, with the variational energy `trial.energy`. It
    works on all walkers and determinants at once, on the state's device.
    """
    generic = _extra("ipie.hamiltonians.generic")
    from nosd_torch.interop.ipie_trial import BatchedNOCI

    require_unrestricted(psi, "ipie")
    psi, value, _ = compact(psi, ham, max_dets=max_dets, max_loss=max_loss)
    core, one_body, vectors = checked_form(psi, ham, active_only)
    plain = plain_sum(psi, None if active_only else ham.molecule)
    order = plain.coeffs.abs().argsort(descending=True, stable=True)  # walkers start from the first
    frozen = np.eye(len(one_body) - psi.n_orbitals)
    density = [scipy.linalg.block_diag(frozen, d.T) for d in rdm1(psi, by_spin=True).cpu().numpy()]
    trial = BatchedNOCI(PlainSum(*(x[order] for x in plain)), np.array(density), psi.coeffs.device)
    trial.energy = value
    return generic.Generic(np.array([one_body] * 2), vectors, core), trial
