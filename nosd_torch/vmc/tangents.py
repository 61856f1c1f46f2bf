"""O = dlog(psi)/dparameters at each sample, for stochastic reconfiguration."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from nosd_torch.vmc.real_space.determinants import Determinants
from nosd_torch.vmc.real_space.jastrow import Jastrow
from nosd_torch.vmc.real_space.walkers import is_analytic
from nosd_torch.vmc.real_space.wavefunction import RealSpace


class Tangents(NamedTuple):
    """The columns are the real numbers of the trained parameters, in the module's order."""

    rows: Tensor  # (W, 2, P): the real and the imaginary part of O
    stiffness: Tensor  # (J, J): <grad O . grad O> / 2 for the first J columns, a Jastrow factor's


def as_real(tensor: Tensor) -> Tensor:
    """A view of a parameter's real numbers."""
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _by_autograd(wavefunction: nn.Module, configurations: Tensor) -> Tensor:
    named = {name: p for name, p in wavefunction.named_parameters() if p.requires_grad}

    def log_psi(reals: dict[str, Tensor], one: Tensor) -> Tensor:
        values = {
            name: torch.view_as_complex(x) if named[name].is_complex() else x
            for name, x in reals.items()
        }
        log = torch.func.functional_call(wavefunction, values, one[None])[0]
        return torch.view_as_real(log.to(torch.complex128))

    reals = {name: as_real(p.detach()) for name, p in named.items()}
    each = torch.func.vmap(torch.func.jacrev(log_psi), (None, 0), chunk_size=1024)
    parts = each(reals, configurations).values()
    return torch.cat([x.reshape(len(x), 2, -1) for x in parts], dim=2)


def _of_determinants(space: RealSpace, positions: Tensor) -> list[Tensor]:
    """The chain rule from the written-out terms back to the parameters is left to autograd."""
    parameters = [p for p in space.parameters() if p.requires_grad]
    if not parameters:
        return []
    with torch.enable_grad():
        terms = space.terms()
    outputs, rows = [terms.weights, *terms.orbitals], []
    live = [k for k, x in enumerate(outputs) if x.requires_grad]
    for batch in space.batches(positions):
        pulls = Determinants(terms, space.gaussians, batch).by_terms()
        found = torch.autograd.grad(
            [outputs[k] for k in live],
            parameters,
            [pulls[k].conj().resolve_conj() for k in live],
            retain_graph=True,
            is_grads_batched=True,
        )
        conjugate = torch.cat([x.flatten(1) for x in found], dim=1)
        parts = torch.view_as_real(
            torch.stack([conjugate, (not terms.real) * 1j * conjugate], dim=1)
        )
        parts[..., 1] *= not space.psi.real
        rows.append(parts.flatten(2))
    return [torch.cat(rows)]


def tangents(wavefunction: Any, configurations: Tensor) -> Tangents:
    """Analytically for our wavefunctions in real space, and by autograd for all others."""
    stiffness = configurations.new_zeros(0, 0)
    if not is_analytic(wavefunction):
        return Tangents(_by_autograd(wavefunction, configurations), stiffness)
    space, parts = wavefunction, []
    with torch.no_grad():
        if isinstance(wavefunction, Jastrow):
            space, own = wavefunction.slater, wavefunction.parameters(recurse=False)
            trained = torch.cat([torch.full_like(p, p.requires_grad).flatten() for p in own]) > 0
            shares, stiffness = wavefunction.terms(configurations).training_terms()
            parts = [torch.stack([shares, 0 * shares], dim=1)[..., trained]]
            stiffness = stiffness[trained][:, trained]
        return Tangents(
            torch.cat(parts + _of_determinants(space, configurations), dim=2), stiffness
        )
