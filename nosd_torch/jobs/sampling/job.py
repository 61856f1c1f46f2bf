"""`run_vmc`, and its job for the runner."""

import os
from typing import Any

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.driver.displays import Log
from nosd_torch.driver.layouts import VMC
from nosd_torch.driver.loop import Stop, Work
from nosd_torch.driver.runner import run_job
from nosd_torch.driver.signals import interruptible
from nosd_torch.errors import option, warn
from nosd_torch.jobs.monte_carlo import MonteCarloJob
from nosd_torch.jobs.sampling.checks import judge_result, judge_sampler
from nosd_torch.jobs.sampling.stages import Stages, own_walkers
from nosd_torch.jobs.sampling.store import VmcOptions, VmcState
from nosd_torch.kernels.workers import rank_and_size
from nosd_torch.solver.strategy.compact import compact
from nosd_torch.vmc.real_space.jastrow import Jastrow
from nosd_torch.vmc.real_space.nuclei import nuclei
from nosd_torch.vmc.real_space.wavefunction import RealSpace
from nosd_torch.vmc.statistics import Estimate


class _VmcJob(MonteCarloJob[VmcOptions]):
    """The work of one call of `run_vmc`."""

    layout = VMC
    _state: VmcState

    @property
    def has_state(self) -> bool:
        return hasattr(self, "_state")

    def _begun(self) -> VmcState:
        parent = self.parent()
        psi, ham, bare_energy, below = parent.state, parent.hamiltonian, parent.energy, parent.below
        nuclei(ham)  # refuses what real space cannot hold, before anything slow
        own_walkers(self.options, RealSpace(psi, ham), self.device)
        if (max_dets := self.options.max_dets) is not None:
            psi, bare_energy, _ = compact(psi, ham, max_dets=max_dets)
            below = [compact(x, ham, max_dets=max_dets).state for x in below]
        self.ham = ham
        return VmcState(ham, Jastrow(psi, ham, three_body=True), bare_energy, below=below)

    def restore(self, record: dict[str, Any]) -> SlaterSum:
        self._state = VmcState.from_record(record, self.ham)
        self.log = Log(self._state.steps)
        if self.options.root and not self._state.below:  # as before format 5
            warn(
                "This excited state is trained without the lower ones, so it may have fallen "
                f"towards them. Begin again with {option('overwrite', True)}."
            )
        return self._state.wavefunction.slater.psi

    def record(self) -> dict[str, Any]:
        return self._state.record()

    def _complaints(self) -> dict[str, str | None]:
        """The outcome of each check that has its samples. It is None if that has passed."""
        bare, tally, analytic = self._state.bare_sampled, self._state.tally, self._state.bare_energy
        found = {"sampler_check": judge_sampler(bare, analytic)} if bare else {}
        return found | ({"bound_check": judge_result(tally.estimate(), analytic)} if tally else {})

    def work(self, stop: Stop) -> Work[str]:
        if not self.has_state:
            with interruptible():
                state = self._begun()
            self._state = state
        elif complaint := self._complaints().get("sampler_check"):
            warn(complaint)
        stopped_by = yield from Stages(self._state, self.options, self.device).run(stop)
        no_energy = (
            "The run ended before it began to sample, so it has no energy yet. Go on with "
            f"{option('resume', True)}."
        )
        if rank_and_size()[0] == 0 and (
            complaint := self._complaints().get("bound_check", no_energy)
        ):
            warn(complaint)
        return stopped_by

    def summary(self, stopped_by: str) -> dict[str, Any]:
        state = self._state
        psi, tally, bare = state.wavefunction.slater.psi, state.tally, state.bare_sampled
        checks = {name: "failed" if x else "passed" for name, x in self._complaints().items()}
        found = dict.fromkeys(Estimate._fields) if tally is None else tally.estimate()._asdict()
        return found | {
            "bare_energy": state.bare_energy,
            "bare_sampled_energy": bare and bare.energy,
            "bare_sampled_error": bare and bare.error,
            "sampler_check": checks.get("sampler_check"),
            "bound_check": checks.get("bound_check"),
            "n_written_out": psi.n_dets * psi.n_images,
            "walkers": int(self.options.walkers),
            "train_steps": state.trained,
            "samples": state.samples,
            **self.ending(stopped_by),
        }


def run_vmc(run: str | os.PathLike[str], **options: Any) -> dict[str, Any]:
    """Train a Jastrow factor on a stored state, and sample its energy in real space.

    This is what `nosd vmc` does. It first samples the determinants without the factor, and warns
    if that does not reproduce their analytic energy. It then trains the factor, trains the
    determinants together with it, and samples. If none of `error`, `samples` and `max_time` is
    given, it stops at an error bar of 1 mHa or after ten minutes.

    Args:
        run: The folder of a run of `solve` on a molecule.
        **options: Those below, and the [shared ones][nosd_torch.driver.options.JobOptions].
            `out` is by default `vmc` within `run`. After each training step and each sample,
            `callback` gets a named tuple of `number`, `stage` ("training" or "sampling"), `energy`,
            `error` and `variance`. `distributed` shares the walkers.

    Keyword Args:
        root (int): Which of the run's states to sample, from 0. It stays orthogonal to the lower
            ones.
        walkers (int): The number of walkers, over all ranks, by default 1000.
        train_steps (int): The number of steps that train the Jastrow factor alone, by default 40.
        joint_steps (int): The number of further steps that also train the determinants, by default
            60.
        max_dets (int): First cut the state down to this many determinants, with all symmetry images
            counted. See `compact`.
        error (float): Stop when the standard error is below this, in hartree.
        samples (int): Stop when each walker has given this many samples, over all resumptions.

    Returns:
        The summary, as `nosd vmc --json` prints it. It holds the `energy` and its standard `error`
        in hartree, the outcomes `sampler_check` and `bound_check`, and `stopped_by`.

    Examples:
        >>> _ = nosd.solve(ham, 1, steps=2, symmetry="none", out="hydrogen")
        >>> summary = nosd.run_vmc("hydrogen", walkers=16, train_steps=1, joint_steps=0, samples=2)
        >>> summary["sampler_check"], summary["stopped_by"]
        ('passed', 'samples')
    """
    job = _VmcJob(run, VmcOptions.of(**options))
    return job.summary(run_job(job))
