"""Whether an optimizer begins in single precision."""

from dataclasses import dataclass

from nosd_torch.solver.policies.decision import Decision


@dataclass(frozen=True)
class PrecisionPolicy:
    """Single precision doubles the speed of the kernels, so it pays where they dominate a step.

    An optimizer returns to double precision by itself, once its gains sink into the rounding noise.

    Attributes:
        least_work: The pairs of determinants times the orbitals from which single precision pays.
        least_cost: It also pays once the pairs cost this many times a step's overhead, as a few
            pairs do in a large system.
        least_orbitals: Smaller systems converge to double precision within a few steps anyway.
    """

    least_work: int = 20_000
    least_cost: float = 1.0
    least_orbitals: int = 13

    def starts_in_single(self, n_pairs: int, n_orbitals: int, cost: float = 0.0) -> Decision[bool]:
        """Decide from the pairs of bras and kets in one gradient, and their cost in overheads."""
        is_cheap = n_pairs * n_orbitals < self.least_work and cost < self.least_cost
        if is_cheap or n_orbitals < self.least_orbitals:
            return Decision(False, f"works in double precision, as {n_pairs} pairs cost little")
        return Decision(True, f"works in single precision, as a step has {n_pairs} pairs")
