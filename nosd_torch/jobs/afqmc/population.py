"""ipie's walkers, propagator and population control, one block at a time. This needs ipie.

Under MPI, rank 0 runs the job, and tells the other ranks what to do next. They wait in `follow`.
"""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from ipie.hamiltonians.generic import Generic
from ipie.utils.mpi import MPIHandler
from ipie.walkers.pop_controller import PopController
from ipie.walkers.uhf_walkers import UHFWalkers

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError, option
from nosd_torch.interop.ipie_trial import BatchedNOCI, walker_orbitals
from nosd_torch.jobs.afqmc.propagator import BatchedPropagator
from nosd_torch.jobs.afqmc.store import AfqmcOptions, WalkerState
from nosd_torch.system.hamiltonian.unfrozen import Cholesky

logger = logging.getLogger(__name__)

_CONTROL_EVERY = 10  # steps between population controls
# Walkers branch beyond these weights. ipie's wider 0.1 and 4 leave fewer effective walkers.
_WEIGHT_LIMITS = {"min_weight": 0.4, "max_weight": 2.0}
_LEAST_OVERLAP = 1e-3  # of restricted walkers with the trial, over that of its first determinant
_LARGEST_SHARE = 0.1  # of the total weight, for one walker
_LEAST_CAP = 10.0  # in mean weights; a lower cap would bias a small population


class Setup(NamedTuple):
    """All that a rank needs to begin."""

    options: AfqmcOptions
    form: Cholesky
    trial: dict[str, torch.Tensor]  # a state dict
    walkers: WalkerState | None
    blocks_done: int
    device: str


def _first_walkers(trial: BatchedNOCI, count: int, mpi: MPIHandler) -> UHFWalkers:
    """Restricted walkers, or else copies of the trial's first determinant.

    Restricted ones would begin near the node of an open-shell singlet, or of a cluster's state.
    """
    copies = UHFWalkers(trial.psi[0], *trial.num_elec, trial.nbasis, count, mpi)
    copies.build(trial)
    with suppress(InputError):
        restricted = trial.restricted_walkers(count)
        if abs(restricted.ovlp[0]) > _LEAST_OVERLAP * abs(copies.ovlp[0]):
            return restricted
    return copies


class Population:
    """This rank's share of the walkers. All ranks must call each method together."""

    def __init__(self, setup: Setup, mpi: MPIHandler) -> None:
        options, form = setup.options, setup.form
        self._options = options
        self._comm = mpi.comm
        count = options.walkers // mpi.size
        psi = SlaterSum.from_state_dict(setup.trial).to(setup.device)
        self._trial = BatchedNOCI(psi, form, torch.complex64)
        self._hamiltonian = Generic(np.array([form.one_body] * 2), form.vectors, form.core)
        self._walkers = walkers = _first_walkers(self._trial, count, mpi)
        self._shift = 0.0  # with this, ipie does not bound the hybrid energy
        self._hybrid_means: list[float] = []
        self._is_new = setup.walkers is None
        if setup.walkers is not None:
            own = slice(mpi.rank * count, (mpi.rank + 1) * count)
            arrays = (x[own].numpy().copy() for x in setup.walkers[:4])
            walkers.phia, walkers.phib, walkers.weight, walkers.hybrid_energy = arrays
            self._shift = setup.walkers.shift
            self._hybrid_means = list(setup.walkers.hybrid_means)
        # Where the down orbitals are the first `ndown` up orbitals, only those are propagated.
        walkers.rhf = np.array_equal(walkers.phia[:, :, : walkers.ndown], walkers.phib)
        self._walkers.build(self._trial)
        self._propagator = BatchedPropagator(options.timestep)
        self._propagator.build(self._hamiltonian, self._trial, self._walkers, mpi)
        self._control = PopController(count, options.steps_in_block, mpi, **_WEIGHT_LIMITS)
        seeds = np.random.SeedSequence([options.seed, mpi.rank, setup.blocks_done, self._step])
        np.random.seed(seeds.generate_state(4))  # ipie draws from NumPy's global generator

    @property
    def _step(self) -> int:
        """The number of steps that the present block has taken."""
        return len(self._hybrid_means)

    def _from_all_ranks(self, value: Any) -> list[Any]:
        return list(self._comm.allgather(value)) if self._comm.size > 1 else [value]

    def _weighted_mean(self, values: Any) -> float:
        """The mean over the walkers. Any whose value or weight is not finite dies."""
        is_finite = np.isfinite(values) & np.isfinite(self._walkers.weight)
        self._walkers.weight = weights = np.where(is_finite, self._walkers.weight, 0.0)
        own = weights[is_finite] @ values[is_finite], weights.sum()
        sums = np.sum(self._from_all_ranks(own), axis=0)
        if not sums[1] > 0:
            raise InputError(
                f"All walkers have died. Use more with {option('walkers')}, a shorter "
                f"{option('timestep')}, or a better trial."
            )
        return float(sums[0] / sums[1])

    def _take_step(self) -> None:
        walkers = self._walkers
        self._propagator.propagate_walkers(walkers, self._hamiltonian, self._trial, self._shift)
        self._hybrid_means.append(self._weighted_mean(walkers.hybrid_energy.real))
        if self._is_new:  # the first step has given the weights their scale
            self._is_new = False
            walkers.weight = np.ones(walkers.nwalkers)
            self._shift = self._hybrid_means[0]
        cap = max(_LEAST_CAP, _LARGEST_SHARE * self._options.walkers)
        walkers.weight = walkers.weight.clip(max=cap)
        is_last = self._step == self._options.steps_in_block
        if self._step % _CONTROL_EVERY == 0 or is_last:
            self._control.pop_control(walkers, self._comm)
        if self._step % min(_CONTROL_EVERY, self._propagator.stable_steps) == 0 or is_last:
            walkers.orthogonalise()

    def advance(self, seconds: float = math.inf) -> float | None:
        """Propagate to the end of the block, and return the mixed estimate of the energy there.

        If the `seconds` pass first, by the clock of rank 0, it returns None after the present step.
        """
        deadline = time.monotonic() + seconds
        self._take_step()
        while self._step < self._options.steps_in_block:
            if self._comm.bcast(time.monotonic() >= deadline, root=0):
                return None
            self._take_step()
        self._shift = float(np.mean(self._hybrid_means))
        self._hybrid_means = []
        # The usual bound on a local energy, which vanishes with the time step, tames rare outliers.
        energies = self._trial.local_energies(self._hamiltonian, self._walkers)[:, 0].real
        centre = float(np.nanmedian(np.concatenate(self._from_all_ranks(energies))))
        bound = self._propagator.ebound
        return self._weighted_mean(energies.clip(centre - bound, centre + bound))

    def state(self) -> WalkerState | None:
        """The walkers of all ranks, or None before their first step."""
        if self._is_new:
            return None
        walkers = self._walkers
        orbitals = (x.numpy() for x in walker_orbitals(walkers))
        arrays = *orbitals, walkers.weight, walkers.hybrid_energy
        up, down, weights, hybrid = (
            torch.from_numpy(np.concatenate(self._from_all_ranks(x))) for x in arrays
        )
        return WalkerState(up, down, weights, hybrid, self._shift, tuple(self._hybrid_means))


class Ranks:
    """The processes of ipie's MPI, or this one alone if mpi4py is missing."""

    def __init__(self) -> None:
        self._mpi = MPIHandler()
        self.leads = self._mpi.rank == 0
        self.size = int(self._mpi.size)
        self._population: Population | None = None
        self._orders = self._mpi.comm
        if self.size > 1:  # a plain message cannot hold more than 2 GiB
            from mpi4py.util import pkl5

            self._orders = pkl5.Intracomm(self._mpi.comm)

    def _carry_out(self, order: Any) -> Any:
        try:
            if isinstance(order, Setup):
                self._population = Population(order, self._mpi)
                return None
            return order(self._population)
        except BaseException as error:
            # All ranks raise an InputError together. After any other, the rest would wait for ever.
            if self.size > 1 and not isinstance(error, InputError):
                logger.error("AFQMC has failed on rank %d: %r", self._mpi.rank, error)
                self._mpi.comm.Abort(1)
            raise

    def order(self, order: Setup | Callable[[Population], Any]) -> Any:
        """From rank 0, have all ranks begin with a setup, or call a method of `Population`."""
        return self._carry_out(self._orders.bcast(order, root=0))

    def follow(self) -> None:
        """On any other rank, carry out orders until there are no more."""
        while (order := self._orders.bcast(None, root=0)) is not None:
            self._carry_out(order)

    @contextmanager
    def leading(self) -> Iterator[None]:
        """On rank 0, release the others when the block ends, and restore NumPy's generator."""
        generator = np.random.get_state()
        try:
            yield
        finally:
            np.random.set_state(generator)
            self._orders.bcast(None, root=0)
