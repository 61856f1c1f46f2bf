"""Estimate and lower the energy of a wavefunction from its samples."""

import math
import os
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor

from nosd_torch.driver.events import EventLog, last_step
from nosd_torch.errors import InputError, option, warn
from nosd_torch.kernels.linalg import eye
from nosd_torch.kernels.workers import gathered
from nosd_torch.vmc.hooks import is_analytic
from nosd_torch.vmc.overlaps import local_projection
from nosd_torch.vmc.real_space.jastrow import Jastrow
from nosd_torch.vmc.sampler import Sampler
from nosd_torch.vmc.statistics import Estimate, summarise
from nosd_torch.vmc.tangents import as_real, tangents

DAMPING = 1e-3
"""The default shift of the diagonal in stochastic reconfiguration."""

_CLIP = 8.0  # local energies beyond this many mean deviations are cut in the gradient
_LONGEST = 0.05  # the largest change of the normalised state in one step
_TINY = 1e-30  # keeps a divisor from being zero
_ADAM_RATE = 0.003

# Steps in imaginary time, in 1 / hartree. Orbitals near a bare nucleus allow only the shortest.
_OCCUPATION_RATE = 0.1
_JASTROW_RATE = 0.2
_ECP_RATE = 0.05
_ALL_ELECTRON_RATE = 0.02


def estimate(sampler: Sampler, samples: int = 100, *, sweeps: int = 1) -> Estimate:
    """Sample the energy of the sampler's wavefunction.

    Args:
        sampler: The walkers, which advance.
        samples: The number of local energies that each walker gives.
        sweeps: The number of sweeps before each of them.

    Returns:
        The mean energy with its standard error, the variance and the correlation time.

    Examples:
        >>> found = nosd.vmc.estimate(nosd.vmc.Sampler(psi, ham, walkers=100, burn_in=2), 5)
        >>> round(found.energy, 2)
        -1.15
    """
    if samples < 1:
        raise InputError(f"An estimate needs at least one sample, not {samples}.")
    found = summarise(islice(sampler.energies(sweeps), samples))
    if not math.isfinite(found.energy):
        warn(
            "A local energy is not finite, so there is no estimate. Lengthen the sampler's "
            f"{option('burn_in')}, and check that the wavefunction is finite."
        )
    return found


def default_rate(sampler: Sampler) -> float:
    """The longest step in imaginary time that is stable for the trained parameters."""
    model = sampler.wavefunction
    if not sampler.real_space:
        return _OCCUPATION_RATE
    if not (isinstance(model, Jastrow) and is_analytic(model)):
        return _ALL_ELECTRON_RATE
    if any(p.requires_grad for p in model.slater.parameters()):
        return _ALL_ELECTRON_RATE if model.nuclear.needed else _ECP_RATE
    return _JASTROW_RATE


def _reconfigure(sampler: Sampler, residual: Tensor, rate: float, damping: float) -> None:
    """One step of stochastic reconfiguration, from the centred local energies (W,) of all ranks.

    The equations are solved over the parameters or over the samples, whichever are fewer. The step
    of a Jastrow factor is implicit in its kinetic energy, because its narrow Gaussians would make
    an explicit step unstable. All ranks must call this together.
    """
    own = tangents(sampler.wavefunction, sampler.configurations)
    rows = gathered(own.rows.double())
    stiffness = gathered(own.stiffness.double()[None]).mean(0)
    rows = (rows - rows.mean(0)).flatten(0, 1)
    used = rows.any(1)  # a real psi has no imaginary rows
    rows = rows[used] / len(residual) ** 0.5
    target = torch.view_as_real(residual).flatten()[used] / len(residual) ** 0.5
    n_stiff = len(stiffness)
    if damping:  # in these coordinates, stiffness and damping together are plain damping
        root = torch.linalg.cholesky(eye(n_stiff, rows) + rate / damping * stiffness).inverse()
        rows[:, :n_stiff] = rows[:, :n_stiff] @ root.T
    if rows.shape[1] <= len(rows):
        overlap = rows.T @ rows + damping * eye(rows.shape[1], rows)
        if not damping:
            overlap[:n_stiff, :n_stiff] += rate * stiffness
        step = torch.linalg.solve(overlap, rows.T @ target)
    else:
        step = rows.T @ torch.linalg.solve(rows @ rows.T + damping * eye(len(rows), rows), target)
    step *= min(rate, _LONGEST / max(_TINY, float((rows @ step).norm())))
    if damping:
        step[:n_stiff] = root.T @ step[:n_stiff]
    reals = [as_real(p.detach()) for p in sampler.wavefunction.parameters() if p.requires_grad]
    for x, change in zip(reals, step.split([x.numel() for x in reals]), strict=True):
        x -= change.view_as(x)


def _residual(energies: Tensor, *, clip: bool) -> Tensor:
    """Local energies (W,) less their mean. With `clip`, outliers are first pulled in."""
    residual = energies - energies.real.median()
    if clip:
        sizes = residual.abs()
        residual = residual * (_CLIP * sizes.mean() / sizes.clamp(min=_TINY)).clamp(max=1)
    return residual - residual.mean()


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
    optimizer: Literal["sr", "adam"] = "sr",
    rate: float | None = None,
    damping: float = DAMPING,
    sweeps: int = 1,
    below: Sequence[Sampler] = (),
    penalty: float = 2.0,
    log_dir: str | os.PathLike[str] | None = None,
) -> list[Estimate]:
    """Lower the energy of the sampler's wavefunction, by changing its parameters in place.

    All parameters that require gradients are trained. Each step uses one sample of each walker.
    An excited state is kept orthogonal to the states `below` it by the penalty method (Pathak et
    al., J. Chem. Phys. 154, 034101, 2021), which minimises the energy plus `penalty` times the sum
    of the squared overlaps.

    Args:
        sampler: The walkers and their wavefunction.
        steps: The number of steps.
        optimizer: "sr" for stochastic reconfiguration, which is the natural gradient, or "adam".
        rate: The step size. For "adam" the default is 0.003. For "sr" it is 0.1 in occupation
            space, 0.2 for a `Jastrow` with frozen determinants, and otherwise 0.02 in real space,
            or 0.05 if every atom has an ECP.
        damping: The shift that "sr" adds to the diagonal of its overlap matrix.
        sweeps: The number of sweeps before each step.
        below: A sampler of each lower state, in the same space. It makes one sweep for each step.
        penalty: In hartree. It should be a few times the largest gap to a lower state, and less
            than 1 / `rate`.
        log_dir: A folder for TensorBoard. A curve that is there already is continued.

    Returns:
        For each step, the estimate of the energy before it.

    Examples:
        >>> sampler = nosd.vmc.Sampler(nosd.vmc.Jastrow(psi, ham), ham, walkers=50, burn_in=5)
        >>> len(nosd.vmc.train(sampler, steps=2))
        2
    """
    wavefunction = sampler.wavefunction
    parameters = [p for p in wavefunction.parameters() if p.requires_grad]
    if optimizer not in ("sr", "adam"):
        raise InputError(f"{option('optimizer')} must be 'sr' or 'adam', not {optimizer!r}.")
    if not parameters:
        raise InputError(
            "Training needs parameters that require gradients, but the wavefunction has none. "
            "Call its requires_grad_()."
        )
    if rate is None:
        rate = _ADAM_RATE if optimizer == "adam" else default_rate(sampler)
    adam = torch.optim.Adam(parameters, lr=rate) if optimizer == "adam" else None
    first = 1 if log_dir is None else last_step(Path(log_dir)) + 1
    log = None if log_dir is None else EventLog(Path(log_dir), purge_step=first)
    estimates = []
    for step in range(first, first + steps):
        energies = gathered(next(sampler.energies(sweeps)))
        if not energies.isfinite().all():
            raise InputError(
                "A local energy is not finite, so training stops before this step. Lengthen the "
                "burn-in, or lower the rate."
            )
        estimates.append(summarise(energies[None]))
        # In real space the local energy diverges at nodes and nuclei.
        residual = _residual(energies, clip=sampler.real_space)
        for lower in below:
            lower.sample()
            projection = local_projection(sampler, lower)
            residual = residual + penalty * (projection - projection.mean())
        if adam is None:
            _reconfigure(sampler, residual, rate, damping)
        else:
            adam.zero_grad()
            (2 * (residual.conj() * wavefunction(sampler.configurations)).real.mean()).backward()
            adam.step()
        if log is not None:
            log.scalars(step, curves(sampler, estimates[-1]))
    return estimates
