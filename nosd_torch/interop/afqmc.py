"""The Hamiltonian that an AFQMC program gets together with a trial wavefunction."""

import torch

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.hamiltonian.unfrozen import Cholesky, cholesky_form
from nosd_torch.observables.energy import energy

_AGREEMENT = 1e-6  # hartree


@torch.no_grad()
def checked_form(psi: SlaterSum, ham: Hamiltonian, active_only: bool) -> Cholesky:
    """The Hamiltonian to hand over, once the trial's energy in it has been found to be ours."""
    form = cholesky_form(ham, active_only=active_only)
    difference = float(energy(psi, form.active(ham)) - energy(psi, ham))
    if not abs(difference) < _AGREEMENT:
        raise InputError(
            f"With the frozen core put back, the trial's energy changes by {difference:+.6f} Ha, "
            "as the interaction that was solved is not the molecule's own. Hand over the active "
            "space alone, with --active-only (active_only=True)."
        )
    return form
