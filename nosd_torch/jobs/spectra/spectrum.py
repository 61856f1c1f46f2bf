"""One call from a Hamiltonian to its lowest levels."""

import os
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import torch

from nosd_torch.ansatz.sector import spin_name
from nosd_torch.driver.callbacks import Checkpoints, Interrupts, TimeLimit
from nosd_torch.driver.devices import checked_device, naming_full_memory
from nosd_torch.driver.displays import ProgressBar, TensorBoard
from nosd_torch.driver.folder import Folder
from nosd_torch.driver.loop import Callback, drive
from nosd_torch.errors import InputError, option
from nosd_torch.jobs.spectra.job import SpectrumJob
from nosd_torch.jobs.spectra.result import Spectrum
from nosd_torch.jobs.spectra.store import LAYOUT, Wanted, stored_request
from nosd_torch.solver.policies import Policies
from nosd_torch.solver.policies.budget import BudgetPolicy
from nosd_torch.solver.policies.correction import CorrectionPolicy
from nosd_torch.solver.strategy.options import Options
from nosd_torch.solver.strategy.task import Task
from nosd_torch.system.hamiltonian.full_basis import require_inactive_orbitals
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian

_LEVEL_ACCURACY = 1.1e-3  # hartree, or 0.03 eV
_LADDER_ACCURACY = 3e-4


def _check(ham: Hamiltonian, wanted: Wanted) -> None:
    if not isinstance(ham, Hamiltonian):
        raise InputError(f"Expected a Hamiltonian, not {type(ham).__name__}.")
    if not ham.spin_free:
        raise InputError(
            "These integrals differ by spin, so their levels have no total spin. Use solve with "
            f"{option('roots')} instead."
        )
    if wanted.spin_ladder and wanted.counts():
        raise InputError(
            f"{option('spin_ladder', True)} chooses its own levels. Leave out their numbers."
        )
    if wanted.max_spin is not None and not wanted.spin_ladder:
        raise InputError(f"{option('max_spin')} needs {option('spin_ladder', True)}.")
    electrons = sum(ham.n_electrons)
    most_unpaired = min(electrons, 2 * ham.n_orbitals - electrons)
    for multiplicity, count in wanted.counts().items():
        name = option(f"{spin_name(multiplicity)}s")
        if not isinstance(count, int) or count < 0:
            raise InputError(f"{name} must be a whole number, 0 or more, not {count!r}.")
        if count and ((electrons + multiplicity) % 2 == 0 or multiplicity - 1 > most_unpaired):
            raise InputError(
                f"{electrons} electrons in {ham.n_orbitals} orbitals have no "
                f"{spin_name(multiplicity)}. Leave out {name}."
            )


def spectrum(
    ham: Hamiltonian,
    *,
    singlets: int | None = None,
    doublets: int | None = None,
    triplets: int | None = None,
    quartets: int | None = None,
    quintets: int | None = None,
    sextets: int | None = None,
    spin_ladder: bool = False,
    max_spin: float | None = None,
    casscf: bool = False,
    nevpt2: bool = False,
    accuracy: float | None = None,
    max_time: float = 1500.0,
    seed: int = 0,
    device: str | torch.device = "cpu",
    memory: float | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_every: float = 30.0,
    progress: bool = False,
) -> Spectrum:
    """Find the lowest levels of each spin that is asked for, over all irreps.

    The ground state is the lowest state of the Hamiltonian's own spin. The other levels are counted
    above it, a degenerate one once. If no number is given, they are three of that spin. Each
    excitation energy is a difference of two estimates of exact energies, with its own error bar.

    Args:
        ham: The Hamiltonian. Its integrals must be the same for both spins.
        singlets: The number of singlet levels. The next five arguments are alike.
        doublets: The number of doublets.
        triplets: The number of triplets.
        quartets: The number of quartets.
        quintets: The number of quintets.
        sextets: The number of sextets.
        spin_ladder: Find the lowest state of each total spin instead, from the Hamiltonian's own
            upwards, and fit the exchange coupling of two centres.
        max_spin: The ladder's highest S. By default it couples all open shells.
        casscf: Whether to optimise the orbitals of an active space for the mean of all the states.
        nevpt2: Whether to add each state's correlation outside the active space, at the end and
            beyond the time limit. The levels are chosen, and their error bars found, without it.
        accuracy: Stop when each excitation energy has this error bar, in hartree. The default is
            0.0011, or 0.03 eV, and for a ladder 0.0003.
        max_time: Stop after this many seconds of this call.
        seed: The seed of the starts.
        device: Where to compute, such as "cpu" or "cuda".
        memory: A budget in GiB, by default most of what is free.
        out: A folder for checkpoints, TensorBoard, `spectrum.csv`, and a run for each state.
        resume: Whether to go on with the spectrum in `out`.
        overwrite: Whether to replace it.
        checkpoint_every: The seconds between checkpoints.
        progress: Whether to show a progress bar on standard error.

    Returns:
        The levels, with the ground state first.

    Examples:
        >>> found = nosd.spectrum(ham, singlets=1, triplets=1)
        >>> [(x.term, round(x.excitation_energy, 2)) for x in found.states]
        [('¹Σg⁺', 0.0), ('³Σu⁺', 0.39), ('¹Σu⁺', 0.56)]
    """
    started = time.monotonic()
    counts = singlets, doublets, triplets, quartets, quintets, sextets
    wanted = Wanted(*counts, spin_ladder=spin_ladder, max_spin=max_spin, casscf=casscf)
    _check(ham, wanted)
    for name, is_wanted in (("casscf", casscf), ("nevpt2", nevpt2)):
        if is_wanted:
            require_inactive_orbitals(ham, option(name))
    if resume and out is None:
        raise InputError(f"{option('resume', True)} needs the run's folder as {option('out')}.")
    default = _LADDER_ACCURACY if spin_ladder else _LEVEL_ACCURACY
    if resume and out is not None and Path(out, LAYOUT.checkpoint).exists():
        spin_ladder, default, had_nevpt2 = stored_request(Path(out))
        nevpt2 = nevpt2 or had_nevpt2
    options = Options(
        accuracy=default if accuracy is None else accuracy,
        max_time=max_time,
        nevpt2=nevpt2,
        seed=seed,
        memory=memory,
        checkpoint_every=checkpoint_every,
    )
    correction = CorrectionPolicy(expects_excited=not spin_ladder)
    # Only estimates count here, so a sum that could not be measured would be of no use.
    budget = BudgetPolicy(correction_share=1.0, grows_unmeasured=False)
    policies = Policies(correction=correction, budget=budget)
    task = Task(replace(ham, stated_irrep=None), options, checked_device(device), policies)
    job = SpectrumJob(task, wanted, started)
    callbacks: list[Callback] = [Interrupts(), TimeLimit(job.deadline)]
    with naming_full_memory(), ExitStack() as stack:
        folder = None
        if out is not None:
            folder = stack.enter_context(
                Folder(Path(out), LAYOUT, resume=resume, overwrite=overwrite)
            )
            if folder.resumes:
                job.resume(folder)
            callbacks.append(TensorBoard(folder.events, job.steps))
            callbacks.append(
                Checkpoints(
                    lambda x: job.save(folder, job.result(x)), checkpoint_every, job.has_states
                )
            )
        if progress:
            callbacks.append(ProgressBar())
        found = job.result(drive(job, callbacks))
    job.warn_of_doubts(found)
    return found
