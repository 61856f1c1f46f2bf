"""A solver for the active space of PySCF's CASCI and CASSCF."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.meanfield.electrons import split_electrons
from nosd_torch.observables.densities import rdm1, rdm2
from nosd_torch.observables.energy import energy
from nosd_torch.observables.evaluator import fits
from nosd_torch.observables.operators import spin_square
from nosd_torch.run.result import Result
from nosd_torch.run.solve import solve

Array = NDArray[np.float64]

_APPROXIMATE_STEPS = 15


class FCISolver:
    """Use as `mc.fcisolver = FCISolver(n_dets=16)`. `mc.ci` is then a `SlaterSum`, or a list.

    Each call starts from the last solution, unless that lies above the mean field, as after the
    orbitals were reordered. Point groups are not projected on, because CASSCF's steps need not keep
    them. With as many up as down electrons, one root has even spin, and several may have any.

    Args:
        n_dets: determinants for each root.
        nroots: the number of states.
        options: further arguments of `solve`.
    """

    def __init__(self, n_dets: int = 16, *, nroots: int = 1, **options: Any) -> None:
        self.n_dets, self.nroots, self.options = n_dets, nroots, options
        self.converged = False
        self.spin: int | None = None
        self.result: Result | None = None

    def dump_flags(self, verbose: Any = None) -> "FCISolver":
        """PySCF calls this; there is nothing to print."""
        return self

    def _solve(
        self, h1: Array, eri: Array, nelec: Any, ci0: Any, ecore: float, steps: int | None
    ) -> tuple[Any, Any]:
        counts = (
            split_electrons(int(nelec), self.spin)
            if np.ndim(nelec) == 0
            else (int(nelec[0]), int(nelec[1]))
        )
        ham = Hamiltonian.from_arrays(h1, eri, counts, core=float(ecore))
        options: dict[str, Any] = {
            "symmetry": "flip,conjugation" if self.nroots == 1 else "conjugation",
            "tolerance": 1e-7,
            "steps": 2000,
        } | self.options
        given = [
            x for x in (ci0 if isinstance(ci0, Sequence) else [ci0]) if isinstance(x, SlaterSum)
        ]
        warm = given or (self.result.states if self.result else [])
        if (
            warm
            and fits(warm[0], ham)
            and energy(warm[0], ham).item() < ham.reference_energy + 0.01
        ):
            options |= {"start": warm} | ({"steps": steps} if steps else {})
        self.result = result = solve(ham, self.n_dets, roots=self.nroots, **options)
        self.converged = result.stopped_by == "converged"
        return (
            (result.energy, result.state)
            if self.nroots == 1
            else (np.array(result.energies), result.states)
        )

    def kernel(
        self,
        h1: Array,
        eri: Array,
        norb: int,
        nelec: Any,
        ci0: Any = None,
        ecore: float = 0,
        **_: Any,
    ) -> tuple[Any, Any]:
        """The total energy and the state, or for several roots an array and a list."""
        return self._solve(h1, eri, nelec, ci0, ecore, None)

    def approx_kernel(
        self,
        h1: Array,
        eri: Array,
        norb: int,
        nelec: Any,
        ci0: Any = None,
        ecore: float = 0,
        **_: Any,
    ) -> tuple[Any, Any]:
        """A few steps from the last solution, for CASSCF's inner iterations."""
        return self._solve(h1, eri, nelec, ci0, ecore, _APPROXIMATE_STEPS)

    def make_rdm1(self, ci: SlaterSum, *_: Any, **__: Any) -> Array:
        """The real part of the spin-summed one-body density."""
        return rdm1(ci).real.cpu().numpy().copy()

    def make_rdm1s(self, ci: SlaterSum, *_: Any, **__: Any) -> tuple[Array, ...]:
        """The same for each spin."""
        return tuple(rdm1(ci, by_spin=True).real.cpu().numpy().copy())

    def make_rdm12(self, ci: SlaterSum, *_: Any, **__: Any) -> tuple[Array, Array]:
        """The real parts of the spin-summed one- and two-body densities."""
        return self.make_rdm1(ci), rdm2(ci).real.cpu().numpy().copy()

    def spin_square(self, ci: SlaterSum, *_: Any, **__: Any) -> tuple[float, float]:
        """<S^2> and 2S + 1."""
        value = spin_square(ci)
        return value, math.sqrt(1 + 4 * value)
