"""PySCF's `wfnsym` and `orbsym`, as symmetries of a Hamiltonian and a sector of `solve`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from pyscf import symm

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.axis import momentum_of, quarter_turn
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.hamiltonian.symmetry import Operation
from nosd_torch.observables.operators import mean_of_rotation

_SUBGROUP = "Build the molecule with symmetry_subgroup 'D2h' or 'C2v', and name the irrep there."


class Wfnsym(NamedTuple):
    """An irrep of the largest abelian subgroup. There, Sigma and Delta states share theirs."""

    irrep: int = 0
    orbsym: tuple[int, ...] = ()  # empty if no irrep was asked for
    quarter: int = 0  # the character of a quarter turn: 1 for Sigma, -1 for Delta, or else 0

    @classmethod
    def of(cls, wfnsym: Any, orbsym: Any, mol: Any) -> "Wfnsym":
        """From a name, a number or None."""
        if wfnsym is None:
            return cls()
        if orbsym is None or not len(orbsym):
            raise InputError(
                "wfnsym needs orbsym. Set it, or build the molecule with symmetry=True."
            )
        if isinstance(wfnsym, str):
            if mol is None:
                raise InputError(f"wfnsym={wfnsym!r} needs the point group. Use FCISolver(mol).")
            wfnsym = symm.irrep_name2id(mol.groupname, wfnsym)
        linear = wfnsym >= 10 or getattr(mol, "groupname", "") in ("Dooh", "Coov")
        if linear and momentum_of(wfnsym) > 2:
            raise InputError(f"wfnsym beyond Delta is not supported. {_SUBGROUP}")
        quarter = 1 - momentum_of(wfnsym) if linear else 0
        return cls(int(wfnsym) % 10, tuple(map(int, orbsym)), quarter)

    @property
    def labels(self) -> list[int]:
        """The orbitals' irreps, numbered as in an FCIDUMP."""
        return [x % 10 + 1 for x in self.orbsym]

    def missed_by(self, states: Sequence[SlaterSum], ham: Hamiltonian) -> bool:
        """Whether a state of the subgroup's irrep is Delta where Sigma was asked for."""
        turn = quarter_turn(ham.integrals, self.orbsym) if self.quarter else None
        return turn is not None and any(
            self.quarter * mean_of_rotation(x, turn) < 0.9 for x in states
        )

    def with_turn(self, ham: Hamiltonian) -> Hamiltonian:
        """The Hamiltonian with the quarter turn among its symmetries."""
        turn = quarter_turn(ham.integrals, self.orbsym)
        if turn is None:
            raise InputError(
                "Sigma and Delta states are told apart only if the active space has like x and y "
                f"partners of each orbital. {_SUBGROUP}"
            )
        operations = (*ham.symmetries.operations, Operation("C4z", "axial", turn))
        return replace(ham, symmetries=replace(ham.symmetries, operations=operations))

    def sector(self, ham: Hamiltonian) -> tuple[list[str], dict[str, Any]]:
        """The kinds of projection, and the `irrep` of `solve` if there is one."""
        kinds, words = [], []
        if self.orbsym and str(self.irrep + 1) in ham.symmetries.irreps:
            kinds, words = ["point"], [str(self.irrep + 1)]
        elif self.irrep:
            raise InputError(
                "No state of this active space has that wfnsym, or orbsym is wrong. Check both."
            )
        if ham.symmetries.matrices("axial"):
            kinds, words = [*kinds, "axial"], [*words, f"C4z={self.quarter:+d}"]
        return kinds, {"irrep": ",".join(words)} if words else {}
