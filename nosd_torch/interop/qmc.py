"""Trial wavefunctions for PyQMC and ipie, handed over in memory."""

from importlib import import_module
from typing import Any

import numpy as np
import scipy.linalg

from nosd_torch.ansatz.all_electrons import orbitals_with_core, plain_sum
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.interop.afqmc import checked_form
from nosd_torch.observables.densities import rdm1
from nosd_torch.observables.evaluator import check_fit


def _extra(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise ImportError(
            f"This needs the optional package {package}. Install it with: pip install {package}"
        ) from None


def to_pyqmc(psi: SlaterSum, ham: Hamiltonian) -> tuple[Any, Any]:
    """The PySCF molecule and a PyQMC `Slater` wavefunction, for VMC and DMC.

    Unless the state's orbitals are real, the wavefunction is complex and DMC runs fixed-phase.
    """
    slater = _extra("pyqmc.wf.slater")
    from pyscf import scf

    check_fit(psi, ham)
    molecule = molecule_of(ham, "PyQMC")
    arrays = [x.numpy() for x in plain_sum(psi, molecule, "PyQMC")]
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
    return mol, slater.Slater(mol, mf, determinants=terms)


def to_ipie(psi: SlaterSum, ham: Hamiltonian, *, active_only: bool = False) -> tuple[Any, Any]:
    """ipie's Hamiltonian and its half-rotated `NOCI` trial, ready for `AFQMC.build`.

    Both include any frozen core, unless `active_only`; the electron counts are `trial.num_elec`.
    """
    generic, noci = _extra("ipie.hamiltonians.generic"), _extra("ipie.trial_wavefunction.noci")
    check_fit(psi, ham)
    coeffs, up, down = (
        x.numpy() for x in plain_sum(psi, None if active_only else ham.molecule, "ipie")
    )
    core, one_body, vectors = checked_form(psi, ham, active_only)
    hamiltonian = generic.Generic(np.array([one_body] * 2), vectors, core)
    order = np.argsort(-np.abs(coeffs), kind="stable")  # walkers start from the first determinant

    orbitals = np.concatenate([up, down], axis=2)[order]
    trial = noci.NOCI((coeffs[order], orbitals), (up.shape[2], down.shape[2]), len(one_body))
    # ipie's own density skips pairs of negative overlap, which spoils its mean-field shift.
    frozen = np.eye(len(one_body) - psi.n_orbitals)
    trial.G = np.array(
        [scipy.linalg.block_diag(frozen, d.T) for d in rdm1(psi, by_spin=True).cpu().numpy()]
    )
    trial.half_rotate(hamiltonian)
    return hamiltonian, trial
