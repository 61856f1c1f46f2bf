"""What a run tells the progress bar and TensorBoard.

TensorBoard holds single precision, so each energy is also given from the mean field's.
"""

from nosd_torch.driver.events import EventLog
from nosd_torch.driver.loop import Report
from nosd_torch.solver.policies.extrapolation import EnergyEstimate
from nosd_torch.solver.run.result import Step
from nosd_torch.solver.strategy.options import Options


def describe_settings(options: Options, log: EventLog) -> None:
    """Begin TensorBoard's file with the settings, and with the layout of the error band."""
    names = sorted(options.names() - {"start", "callback", "out", "policies"})
    log.hyperparameters({name: getattr(options, name) for name in names}, "energy")
    log.band("Exact energy, from the mean field", "correlation_estimate")


def status_line(step: Step, is_variational: bool, estimate: EnergyEstimate | None) -> str:
    """The state after a step. A ~ marks an energy that is not yet the state's own bound."""
    words = [
        f"E = {step.energy:.7f}" if is_variational else f"E ~ {step.energy:.5f}",
        f"{step.n_dets} determinants",
    ]
    if step.root:
        words.append(f"root {step.root}")
    if estimate:
        words.append(f"estimate {estimate.energy:.5f} +- {estimate.uncertainty:.5f}")
    return ", ".join(words)


def _of_root(values: dict[str, float], root: int) -> dict[str, float]:
    return {f"{name}_root{root}" if root else name: value for name, value in values.items()}


def step_scalars(step: Step, mean_field: float) -> dict[str, float]:
    """The curves of the energy and the size."""
    energies = {"energy": step.energy, "correlation_energy": step.energy - mean_field}
    return _of_root(energies, step.root) | {"n_dets": step.n_dets}


def estimate_report(number: int, root: int, estimate: EnergyEstimate, mean_field: float) -> Report:
    """A new estimate of the exact energy, with its band."""
    middle = estimate.energy - mean_field
    values = {
        "estimate": estimate.energy,
        "uncertainty": estimate.uncertainty,
        "correlation_estimate": middle,
        "correlation_estimate_low": middle - estimate.uncertainty,
        "correlation_estimate_high": middle + estimate.uncertainty,
    }
    status = f"estimate {estimate.energy:.5f} +- {estimate.uncertainty:.5f}"
    return Report(number, status, _of_root(values, root))
