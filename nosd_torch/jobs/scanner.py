"""Follow one state from geometry to geometry, each time from a warm start."""

import math
from dataclasses import replace
from typing import Any, Literal

from nosd_torch.ansatz.edit import rotated, shrink
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.jobs.track import Track
from nosd_torch.observables.operators import overlap
from nosd_torch.solver.policies.growth import GrowthPolicy
from nosd_torch.solver.run.result import Result
from nosd_torch.solver.run.solve import solve
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.orbitals.request import Active

_DEFAULT_ACCURACY = 1e-3
_CLEAR_CHARACTER = 0.5  # an operation with a smaller mean leaves the state's irrep open


def _characters(psi: SlaterSum, ham: Hamiltonian) -> str | None:
    """The irrep of a carried state, if it has one. Names will not do, as the axes can change."""
    small = shrink(psi, min(2, psi.n_dets)).cpu()
    operations = [x for x in ham.symmetries.operations if x.kind == "point"]
    values = {x.name: overlap(rotated(small, x.matrix), small).real for x in operations}
    if not values or min(map(abs, values.values())) < _CLEAR_CHARACTER:
        return None
    return ",".join(f"{name}={value / abs(value):+.0f}" for name, value in values.items())


class Scanner:
    """Solves one molecule at one geometry after another, as PySCF's scanners do. It writes no file.

    Each call starts from the state of the call before, and keeps that state's irrep and spin, also
    where another irrep drops below it or the point group changes. Keep the orientation of the
    molecule continuous from call to call.

    Args:
        mol: A PySCF molecule, which gives the basis, the charge and the spin. It may be left out
            if every call brings its own molecule or Hamiltonian.
        frozen: The number of doubly occupied orbitals to freeze, or "auto" for the chemical core.
        active: An active space, as for `Hamiltonian.from_pyscf`. It is chosen at the first
            geometry, and then followed: later geometries get the orbitals that are most like it.
        **options: Keywords of `solve`. Without `state_accuracy`, `accuracy` is 1e-3 by default.

    Examples:
        >>> scanner = nosd.Scanner(mf.mol)
        >>> [round(scanner(f"H 0 0 0; H 0 0 {r}").estimate, 3) for r in (0.74, 1.0)]
        [-1.152, -1.127]
    """

    def __init__(
        self,
        mol: Any = None,
        *,
        frozen: int | Literal["auto"] = 0,
        active: Active | None = None,
        **options: Any,
    ) -> None:
        self.mol = mol
        self.frozen = frozen
        self.options = options
        if options.get("state_accuracy") is None:
            self.options = {"accuracy": _DEFAULT_ACCURACY} | options
        self.track = Track(active)

    def __call__(self, geometry: Any, **options: Any) -> Result:
        """Solve the next geometry.

        Args:
            geometry: A PySCF molecule or a `Hamiltonian`. Or else whatever `mol.set_geom_` takes,
                such as an array of coordinates (atoms, 3) in the unit of `mol`.
            **options: Keywords of `solve` for this call alone.

        Returns:
            The result at that geometry.
        """
        ham = geometry if isinstance(geometry, Hamiltonian) else self._hamiltonian(geometry)
        ham, options = self.prepare(ham, options)
        result = solve(ham, **options)
        self.follow(result)
        return result

    def prepare(
        self, ham: Hamiltonian, options: dict[str, Any]
    ) -> tuple[Hamiltonian, dict[str, Any]]:
        """The arguments of `solve` for the next geometry.

        Its start is one growth smaller than the state before, so that sizes can fall.
        """
        options = self.options | options
        if self.track.anchor is None:
            return ham, options
        states = self.track.carried(ham).states
        size = options.get("n_dets") or math.ceil(
            states[0].n_dets / len(states) / GrowthPolicy().factor
        )
        start = [shrink(psi, min(size, psi.n_dets)) for psi in states]
        if options.get("irrep") and states[0].projector.flip:
            options["spin_parity"] = states[0].projector.sector.spin_parity
        ham = replace(ham, stated_irrep=_characters(start[0], ham))
        return ham, options | {"irrep": None, "start": start}

    def follow(self, result: Result) -> None:
        """Let the next geometry start from this result."""
        ham = result.hamiltonian
        # Where levels cross, the irreps here may mix them. The next call then starts further back.
        is_mixed = not ham.stated_irrep and bool(ham.symmetries.matrices("point"))
        self.track.follow(result, keeps_anchor=is_mixed and self.track.anchor is not None)

    def _hamiltonian(self, geometry: Any) -> Hamiltonian:
        from pyscf import gto, scf

        if not isinstance(geometry, gto.Mole):
            if self.mol is None:
                raise InputError(
                    "Coordinates need a basis. Make the scanner from a PySCF molecule, as in "
                    "Scanner(mol), or call it with a molecule or a Hamiltonian."
                )
            geometry = self.mol.set_geom_(geometry, inplace=False)
        mf = scf.RHF(geometry).run(conv_tol=1e-11, chkfile=None)
        return Hamiltonian.from_pyscf(mf, frozen=self.frozen, active=self.track.active)
