"""Show a run: a progress bar on standard error, and TensorBoard scalars."""

import sys
from pathlib import Path
from typing import Any

from tqdm import tqdm

from nosd_torch.events import EventLog
from nosd_torch.observables.variance import Extrapolation
from nosd_torch.run.result import Step


class Monitor:
    """Either output may be off."""

    def __init__(self, progress: bool, done: int, steps: int | None, origin: float) -> None:
        """TensorBoard holds single precision, so energies are also logged from `origin`."""
        self._origin = origin
        self._bar = tqdm(
            initial=done,
            total=None if steps is None else done + steps,
            disable=not progress,
            unit=" steps",
            mininterval=0.2 if sys.stderr.isatty() else 5.0,
        )
        self._log: EventLog | None = None

    def open_log(self, folder: Path, settings: dict[str, Any], done: int) -> None:
        """Start TensorBoard's file, after `done` steps."""
        self._log = EventLog(folder, purge_step=done + 1)
        self._log.hyperparameters(settings, "energy")
        self._log.band("Exact energy, from the mean field", "correlation_estimate")

    def step(self, number: int, step: Step, exact: bool, scalars: dict[str, float]) -> None:
        """Report a step. Single-precision estimates are marked as such."""
        shown = f"E = {step.energy:.7f}" if exact else f"E ~ {step.energy:.5f}"
        root = f", root {step.root}" if step.root else ""
        self._bar.set_postfix_str(f"{shown}, {step.n_dets} determinants{root}", refresh=False)
        self._bar.update()
        name = f"energy_root{step.root}" if step.root else "energy"
        energies = {name: step.energy, f"correlation_{name}": step.energy - self._origin}
        self.scalars(number, {**energies, "n_dets": step.n_dets, **scalars})

    def estimate(self, number: int, root: int, found: Extrapolation | None) -> bool:
        """Report an estimate of the exact energy, with its band, if there is a new one."""
        if found is None:
            return False
        self._bar.set_description_str(
            f"estimate {found.energy:.5f} +- {found.uncertainty:.5f}", refresh=False
        )
        middle, suffix = found.energy - self._origin, f"_root{root}" if root else ""
        values = {
            "estimate": found.energy,
            "uncertainty": found.uncertainty,
            "correlation_estimate": middle,
            "correlation_estimate_low": middle - found.uncertainty,
            "correlation_estimate_high": middle + found.uncertainty,
        }
        self.scalars(number, {name + suffix: value for name, value in values.items()})
        return True

    def scalars(self, number: int, scalars: dict[str, float]) -> None:
        """Write to TensorBoard."""
        if self._log is not None:
            self._log.scalars(number, scalars)

    def close(self) -> None:
        """Finish both outputs."""
        self._bar.close()
