"""Estimate and lower the energy of a wavefunction from its samples."""

import os
from pathlib import Path

import torch
from torch import Tensor, nn

from nosd_torch.errors import InputError
from nosd_torch.events import EventLog, last_step
from nosd_torch.kernels.linalg import eye
from nosd_torch.vmc.correlators import Jastrow
from nosd_torch.vmc.local import local_energy
from nosd_torch.vmc.sampler import Sampler
from nosd_torch.vmc.statistics import Estimate, summarise

_CLIP = 8.0  # local energies beyond this many mean deviations are cut in the gradient
_LONGEST = 0.05  # the largest change of the normalised state in one step


def _measure(sampler: Sampler, sweeps: int) -> tuple[Tensor, Tensor]:
    """Advance, and return configurations and their local energies.

    Equal strings are evaluated once.
    """
    configurations = sampler.sample(sweeps)
    if sampler.real_space:
        return configurations, local_energy(sampler.wavefunction, sampler.ham, configurations)
    distinct, index = configurations.unique(dim=0, return_inverse=True)
    return configurations, local_energy(sampler.wavefunction, sampler.ham, distinct)[index]


def estimate(sampler: Sampler, samples: int = 100, *, sweeps: int = 1) -> Estimate:
    """The energy from `samples` local energies of each walker, `sweeps` apart."""
    if samples < 1:
        raise InputError(f"An estimate needs at least one sample, not {samples}.")
    return summarise(torch.stack([_measure(sampler, sweeps)[1] for _ in range(samples)]))


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _reconfigure(
    wavefunction: nn.Module,
    configurations: Tensor,
    residual: Tensor,
    rate: float | None,
    damping: float,
) -> None:
    """Stochastic reconfiguration, solved over parameters or samples, whichever are fewer."""
    named = {name: p for name, p in wavefunction.named_parameters() if p.requires_grad}

    def log_psi(reals: dict[str, Tensor], one: Tensor) -> Tensor:
        values = {
            name: torch.view_as_complex(x) if named[name].is_complex() else x
            for name, x in reals.items()
        }
        return torch.view_as_real(
            torch.func.functional_call(wavefunction, values, one[None])[0].to(torch.complex128)
        )

    reals = {name: _real(p.detach()) for name, p in named.items()}
    parts = torch.func.vmap(torch.func.jacrev(log_psi), (None, 0), chunk_size=1024)(
        reals, configurations
    )
    rows = torch.cat([x.reshape(len(x), 2, -1) for x in parts.values()], dim=2).double()
    rows = (rows - rows.mean(0)).flatten(0, 1) / len(rows) ** 0.5
    target = torch.view_as_real(residual).flatten() / len(residual) ** 0.5
    if isinstance(wavefunction, Jastrow) and list(named) == ["weights"]:
        # An implicit step in imaginary time. Sharp Gaussians would make an explicit one unstable.
        rate = 0.2 if rate is None else rate
        metric = rows.T @ rows + rate * wavefunction.stiffness(configurations)
        step = torch.linalg.solve(metric + damping * eye(len(metric), rows), rows.T @ target)
    elif rows.shape[1] <= len(rows):
        step = torch.linalg.solve(
            rows.T @ rows + damping * eye(rows.shape[1], rows), rows.T @ target
        )
    else:
        step = rows.T @ torch.linalg.solve(rows @ rows.T + damping * eye(len(rows), rows), target)
    if rate is None:
        rate = 0.02 if configurations.ndim == 3 else 0.1
    step *= min(rate, _LONGEST / max(1e-30, float((rows @ step).norm())))
    for x, change in zip(
        reals.values(), step.split([x.numel() for x in reals.values()]), strict=True
    ):
        x -= change.view_as(x)


def train(
    sampler: Sampler,
    steps: int = 100,
    *,
    optimizer: str = "sr",
    rate: float | None = None,
    damping: float = 1e-3,
    sweeps: int = 1,
    log_dir: str | os.PathLike[str] | None = None,
) -> list[Estimate]:
    """Lower the energy of the sampler's wavefunction in place, and return each step's estimate.

    Args:
        optimizer: "sr" for stochastic reconfiguration, or "adam".
        rate: the step size; by default 0.003 for "adam". For "sr" it is 0.1 in occupation space,
            0.02 in real space, and 0.2 for a `Jastrow`.
        damping: added to the metric of "sr".
        sweeps: between steps.
        log_dir: a folder for TensorBoard. A curve that is there already is continued.
    """
    wavefunction = sampler.wavefunction
    parameters = [p for p in wavefunction.parameters() if p.requires_grad]
    if optimizer not in ("sr", "adam") or not parameters:
        raise InputError(
            f"Training needs the optimizer 'sr' or 'adam' (got {optimizer!r}) and parameters that "
            f"require gradients (got {len(parameters)})."
        )
    adam = (
        torch.optim.Adam(parameters, lr=0.003 if rate is None else rate)
        if optimizer == "adam"
        else None
    )
    first = 1 if log_dir is None else last_step(Path(log_dir)) + 1
    log, estimates = None if log_dir is None else EventLog(Path(log_dir), purge_step=first), []
    for step in range(first, first + steps):
        configurations, energies = _measure(sampler, sweeps)
        if not energies.isfinite().all():
            raise InputError(
                "A local energy is not finite, so training stops before this step. Lengthen the "
                "burn-in, or lower the rate."
            )
        estimates.append(summarise(energies[None]))
        residual = energies - energies.real.median()
        if sampler.real_space:  # the local energy diverges at nodes and nuclei
            residual = residual * (
                _CLIP * residual.abs().mean() / residual.abs().clamp(min=1e-30)
            ).clamp(max=1)
        residual = residual - residual.mean()
        if adam is None:
            _reconfigure(wavefunction, configurations, residual, rate, damping)
        else:
            adam.zero_grad()
            (2 * (residual.conj() * wavefunction(configurations)).real.mean()).backward()
            adam.step()
        if log is not None:
            found = estimates[-1]
            log.scalars(
                step,
                {
                    "energy": found.energy,
                    "correlation_energy": found.energy - sampler.ham.reference_energy,
                    "error": found.error,
                    "variance": found.variance,
                    "acceptance": sampler.acceptance,
                },
            )
    return estimates
