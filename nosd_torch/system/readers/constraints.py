"""The coordinates that a file holds fixed while its geometry is optimised."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

KINDS = {1: "position", 2: "bond", 3: "angle", 4: "dihedral"}
"""The kinds of constraint that are read in full, by their number of atoms."""


@dataclass(frozen=True)
class Constraint:
    """A coordinate that is to stay fixed.

    Attributes:
        kind: One of `KINDS`. Any other text names a constraint that is recognised but not read,
            as in "a relaxed scan", and has no atoms.
        atoms: Their indices, from 0. The vertex of an angle is the second.
        axes: Whether x, y and z of a position are fixed.
        value: The target in angstrom or degrees, or None for the value in the geometry.
    """

    kind: str
    atoms: tuple[int, ...] = ()
    axes: tuple[bool, ...] = (True, True, True)
    value: float | None = None

    @classmethod
    def on_position(cls, atom: int, axes: str = "xyz") -> Self:
        """An atom that cannot move along the axes that are named, as in "xz"."""
        return cls("position", (atom,), tuple(axis in axes for axis in "xyz"))

    @classmethod
    def on_coordinate(
        cls, numbers: Sequence[str], first: int, value: float | None, unit: str | None = None
    ) -> Self:
        """The coordinate of one to four atoms, which a file in `unit` numbers from `first` on."""
        if "*" in numbers:
            return cls("a constraint with a wildcard")
        if unit == "bohr" and value is not None and len(numbers) == 2:
            return cls("a target bond length in a file in bohr")
        return cls(KINDS[len(numbers)], tuple(int(x) - first for x in numbers), value=value)


SCAN = Constraint("a relaxed scan")
BESIDE_DUMMIES = Constraint("a constraint whose atoms' numbers may count dummy atoms")
