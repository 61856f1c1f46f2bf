"""Estimate and lower the energy of a wavefunction from its samples."""

import os
from itertools import islice
from pathlib import Path

import torch
from torch import Tensor

from nosd_torch.errors import InputError
from nosd_torch.events import EventLog, last_step
from nosd_torch.kernels.linalg import eye
from nosd_torch.kernels.workers import gathered
from nosd_torch.vmc.real_space.jastrow import Jastrow
from nosd_torch.vmc.real_space.walkers import is_analytic
from nosd_torch.vmc.sampler import Sampler
from nosd_torch.vmc.statistics import Estimate, summarise
from nosd_torch.vmc.tangents import as_real, tangents

_CLIP = 8.0  # local energies beyond this many mean deviations are cut in the gradient
_LONGEST = 0.05  # the largest change of the normalised state in one step


def estimate(sampler: Sampler, samples: int = 100, *, sweeps: int = 1) -> Estimate:
    """The energy from `samples` local energies of each walker, `sweeps` apart."""
    if samples < 1:
        raise InputError(f"An estimate needs at least one sample, not {samples}.")
    return summarise(islice(sampler.energies(sweeps), samples))


def default_rate(sampler: Sampler) -> float:
    """The longest step in imaginary time that the stiffest trained direction allows."""
    model = sampler.wavefunction
    if not sampler.real_space:
        return 0.1
    if not (isinstance(model, Jastrow) and is_analytic(model)):
        return 0.02
    if any(p.requires_grad for p in model.slater.parameters()):
        return 0.02 if model.nuclear.needed else 0.05
    return 0.2


def _reconfigure(sampler: Sampler, residual: Tensor, rate: float, damping: float) -> None:
    """Stochastic reconfiguration, solved over parameters or samples, whichever are fewer.

    For a Jastrow factor the step is implicit, as its sharp Gaussians would upset an explicit one.
    """
    rows, stiffness = tangents(sampler.wavefunction, sampler.configurations)
    rows, stiffness = gathered(rows.double()), gathered(stiffness.double()[None]).mean(0)
    rows, target = (rows - rows.mean(0)).flatten(0, 1), torch.view_as_real(residual).flatten()
    used = rows.any(1)  # a real psi has no imaginary rows
    rows, target = rows[used] / len(residual) ** 0.5, target[used] / len(residual) ** 0.5
    stiff = len(stiffness)
    if damping:  # in these coordinates, stiffness and damping together are plain damping
        root = torch.linalg.cholesky(eye(stiff, rows) + rate / damping * stiffness).inverse()
        rows[:, :stiff] = rows[:, :stiff] @ root.T
    if rows.shape[1] <= len(rows):
        metric = rows.T @ rows + damping * eye(rows.shape[1], rows)
        metric[:stiff, :stiff] += (not damping) * rate * stiffness
        step = torch.linalg.solve(metric, rows.T @ target)
    else:
        step = rows.T @ torch.linalg.solve(rows @ rows.T + damping * eye(len(rows), rows), target)
    step *= min(rate, _LONGEST / max(1e-30, float((rows @ step).norm())))
    if damping:
        step[:stiff] = root.T @ step[:stiff]
    reals = [as_real(p.detach()) for p in sampler.wavefunction.parameters() if p.requires_grad]
    for x, change in zip(reals, step.split([x.numel() for x in reals]), strict=True):
        x -= change.view_as(x)


def curves(sampler: Sampler, found: Estimate) -> dict[str, float]:
    """The scalars for TensorBoard."""
    return {
        "energy": found.energy,
        "correlation_energy": found.energy - sampler.ham.reference_energy,
        "error": found.error,
        "variance": found.variance,
        "acceptance": sampler.acceptance,
    }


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
            0.02 in real space (0.05 with ECPs on all atoms), and 0.2 for a `Jastrow` alone.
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
        energies = gathered(next(sampler.energies(sweeps)))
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
            _reconfigure(
                sampler, residual, default_rate(sampler) if rate is None else rate, damping
            )
        else:
            adam.zero_grad()
            (2 * (residual.conj() * wavefunction(sampler.configurations)).real.mean()).backward()
            adam.step()
        if log is not None:
            log.scalars(step, curves(sampler, estimates[-1]))
    return estimates
