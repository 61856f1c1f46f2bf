"""Solve each arrangement of a cluster's local spins as a run of its own, and tabulate them."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from nosd_torch.driver.clock import counting_from
from nosd_torch.driver.layouts import ARRANGEMENTS
from nosd_torch.driver.loop import Stop, Work
from nosd_torch.driver.options import DEFAULT_SECONDS
from nosd_torch.driver.records import File, Files, table_file
from nosd_torch.driver.runner import run_job
from nosd_torch.errors import InputError, option
from nosd_torch.jobs.plots import draw_arrangements
from nosd_torch.jobs.series import Series, columns, with_kept_options
from nosd_torch.kernels.workers import agree
from nosd_torch.solver.run.job import SolveJob
from nosd_torch.solver.run.result import Result
from nosd_torch.solver.strategy.options import Options
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian

_DEFAULT_ACCURACY = 1e-3


def table(results: Sequence[Result]) -> list[dict[str, Any]]:
    """A row for each arrangement that was solved."""
    rows = []
    for number, (result, values) in enumerate(zip(results, columns(results), strict=True), 1):
        known = result.survey.get("arrangements")  # a run may be stopped within its survey
        start = known[number - 1] if known else {}
        rows.append(
            {"number": number, "local_spins": start.get("local_spins")}
            | {"mean_field_energy": start.get("energy"), **values}
            | {"spin_correlations": result.survey.get("spin_correlations")}
        )
    return rows


class _ArrangementsJob(Series):
    """One run after another. Each gets an equal share of the time that is left."""

    subfolder = "arrangement-{}"

    def __init__(self, ham: Hamiltonian, keywords: dict[str, Any]) -> None:
        super().__init__(Options.of(**keywords))
        self.options.check_hamiltonian(ham)
        if self.options.arrangement is not None:
            raise InputError(f"This solves all arrangements. Leave out {option('arrangement')}.")
        self._count = agree(len(ham.survey.arrangements))
        if not self._count:
            raise InputError(
                "This system has no arrangements, as its lowest mean field has no opposite local "
                "spins. Solve it by an ordinary run, or ask for a lower spin."
            )
        self._ham = ham
        self._keywords = keywords
        first = self._run(1)
        self.inputs = first.inputs
        has_orbitals = first.layout.others
        self.layout = ARRANGEMENTS.with_orbitals() if has_orbitals else ARRANGEMENTS

    def _run(self, number: int) -> SolveJob:
        """Every run makes an estimate, since bounds of short runs do not rank arrangements."""
        asked = Options.of(**self._keywords | {"arrangement": number})
        options = asked.with_implied_accuracy()
        if not options.estimates:
            options = replace(options, accuracy=_DEFAULT_ACCURACY)
        if options.max_time is not None:
            left = max(0.0, self.started + self.limit - time.monotonic())
            options = replace(options, max_time=left / (self._count + 1 - number))
        with counting_from(math.inf):
            return SolveJob(self._ham, options, DEFAULT_SECONDS if asked.open_ended else math.inf)

    def work(self, stop: Stop) -> Work[str]:
        for number in range(1, self._count + 1):
            run = self._run(number)
            if number <= len(self.stored):
                run.resume(self.folder_of(number))
                self._keywords = with_kept_options(self._keywords, run.options)
                self._ham = self.stored[0].first_hamiltonian  # so the centres keep their order
            yield from self.part(number, run, run.run(stop))
            if stop.reason:
                return stop.reason
        return "arrangements"

    def overview(self, results: Sequence[Result]) -> Files:
        rows = table(results)
        plot = File(partial(draw_arrangements, rows))
        return {ARRANGEMENTS.summary: table_file(rows), "arrangements.png": plot}


def solve_arrangements(ham: Hamiltonian, **options: Any) -> list[Result]:
    """Solve each arrangement of the local spins, as `nosd run --arrangement all` does.

    An arrangement is a way to point the spins of the magnetic centres up and down. A system that
    has none is refused.

    Args:
        ham: The Hamiltonian.
        **options: Keywords of `solve`. Without `state_accuracy`, `accuracy` is 1e-3 by default.
            The runs share `max_time`, and without any rule for stopping each has ten minutes. `out`
            gets `arrangements.csv`, a plot, and a run for each arrangement.

    Returns:
        The results in the order of the mean-field energies, up to the one in which the job was
        stopped.

    Examples:
        >>> dimer = nosd.Hamiltonian.hubbard(2, u=12.0)
        >>> [round(x.energy, 3) for x in nosd.solve_arrangements(dimer)]
        [-0.325]
    """
    job = _ArrangementsJob(ham, options)
    run_job(job)
    return job.results
