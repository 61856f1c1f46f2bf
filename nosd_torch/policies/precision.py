"""Whether an optimizer begins in single precision."""

from dataclasses import dataclass

from nosd_torch.policies.decision import Decision


@dataclass(frozen=True)
class PrecisionPolicy:
    """Single precision doubles the speed of the kernels, so it pays where they dominate a step.

    An optimizer returns to double precision by itself, once its gains sink into the rounding noise.

    Attributes:
        least_work: The pairs of determinants times the orbitals from which single precision pays.
        least_orbitals: Smaller systems converge to double precision within a few steps anyway.
    """

    least_work: int = 20_000
    least_orbitals: int = 13

    def starts_in_single(self, n_pairs: int, n_orbitals: int) -> Decision[bool]:
        """Decide from the pairs of bras and kets in one gradient."""
        if n_orbitals < self.least_orbitals or n_pairs * n_orbitals < self.least_work:
            return Decision(False, f"works in double precision, as {n_pairs} pairs cost little")
        return Decision(True, f"works in single precision, as a step has {n_pairs} pairs")
