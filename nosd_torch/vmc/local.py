"""The local energy of any wavefunction, by the cheapest route that its form allows."""

from typing import Any

import torch
from torch import Tensor, nn

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.kernels.linalg import seeded
from nosd_torch.observables.evaluator import check_fit
from nosd_torch.vmc.occupation.energy import occupation_energy
from nosd_torch.vmc.occupation.neural_factor import NeuralFactor
from nosd_torch.vmc.real_space.energy import walker_energies
from nosd_torch.vmc.real_space.nuclei import nuclei
from nosd_torch.vmc.real_space.walkers import Walkers
from nosd_torch.vmc.real_space.wavefunction import real_space_in


def _has_form(wavefunction: nn.Module, *kinds: Any) -> bool:
    """A subclass with a `forward` of its own is another function, and gets no shortcut."""
    return any(type(wavefunction).forward is kind.forward for kind in kinds)


@torch.no_grad()
def local_energy(
    wavefunction: nn.Module, ham: Hamiltonian, configurations: Tensor, *, seed: int | None = None
) -> Tensor:
    """(H Psi)(x) / Psi(x), complex (batch,), for strings (batch, 2m) or positions (batch, n, 3).

    A module of your own is evaluated on every connected string, or differentiated by autograd.
    Each call turns an ECP's quadrature anew, by `seed` or else by torch's global random numbers.
    """
    if configurations.ndim == 3:
        if seed is None:
            seed = int(torch.randint(2**62, (), device="cpu")) if nuclei(ham).ecps else 0
        rng, space = seeded(seed), real_space_in(wavefunction)
        batches = space.batches(configurations) if space else [configurations]
        return torch.cat([walker_energies(Walkers(wavefunction, x), ham, rng) for x in batches])
    model: Any = wavefunction
    psi, factor = None, model
    if _has_form(model, SlaterSum, NeuralFactor):
        psi, factor = (
            (model, None) if isinstance(model, SlaterSum) else (model.psi, model.log_factor)
        )
        check_fit(psi, ham)
        configurations = configurations.to(psi.coeffs.device)
    wanted = ham.n_electrons if psi is None else psi.n_electrons
    if configurations.shape[1:] != (2 * ham.n_orbitals,) or any(
        ((block != 0).sum(1) != n).any()
        for block, n in zip(configurations.chunk(len(wanted), dim=1), wanted, strict=True)
    ):
        raise InputError(
            f"Expected strings (batch, {2 * ham.n_orbitals}) with {wanted} electrons, up block "
            "first, or positions (batch, n, 3)."
        )
    return occupation_energy(ham, configurations, psi, factor)
