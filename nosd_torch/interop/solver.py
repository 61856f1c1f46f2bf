"""A solver for the active space of PySCF's CASCI and CASSCF."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import gto, lib

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import warn
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian, from_integrals
from nosd_torch.interop.ci_state import CIState, Densities, unsupported
from nosd_torch.interop.wfnsym import Wfnsym
from nosd_torch.meanfield.electrons import split_electrons
from nosd_torch.observables.energy import energy
from nosd_torch.observables.evaluator import fits
from nosd_torch.run.result import Result
from nosd_torch.run.solve import solve

_APPROXIMATE_STEPS = 4
_INNER_STRIDE = 3  # preparing a call costs more than its steps, so most inner ones are skipped
_STEPS_A_CYCLE = 20
_ORBITAL_SHARE = 0.1
_SAME_ORBITALS = 0.2  # hartree: h changes less between calls, unless the orbitals were reordered
_SETTINGS = {
    "n_dets", "nroots", "options", "converged", "result", "mol", "spin", "wfnsym", "orbsym",
    "conv_tol", "max_cycle", "verbose", "stdout",
    # from PySCF's wrappers
    "ss_value", "ss_penalty", "base", "davidson_only", "weights", "e_states", "state",
}  # fmt: skip


class FCISolver(Densities, lib.StreamObject):
    """Use as `mc.fcisolver = FCISolver(n_dets=16)`. `mc.ci` is then a `SlaterSum`, or a list.

    It follows PySCF's settings `spin`, `wfnsym`, `nroots`, `conv_tol`, `max_cycle` (of 20 steps
    each) and `fix_spin_`, and warns of any other. With as many up as down electrons, a single
    totally symmetric root has even spin; other roots may have any. Each call starts from the last
    solution, unless the orbitals were reordered.

    Args:
        first: a molecule, as for PySCF's solvers, or `n_dets`, or both.
        n_dets: determinants for each root.
        nroots: the number of states.
        options: further arguments of `solve`.
    """

    absorb_h1e = contract_2e = make_hdiag = unsupported

    def __init__(
        self, *first: Any, n_dets: int = 16, nroots: int = 1, mol: Any = None, **options: Any
    ) -> None:
        for argument in first:
            if argument is None or isinstance(argument, gto.MoleBase):
                mol = argument
            else:
                n_dets = argument
        self.mol, self.n_dets, self.nroots, self.options = mol, n_dets, nroots, options
        self.conv_tol, self.max_cycle, self.converged = 1e-7, 100, False
        self.spin: int | None = None
        self.wfnsym: Any = None
        self.orbsym: Any = None
        self.result: Result | None = None
        self._seen: tuple[Any, Wfnsym] = np.zeros(0), Wfnsym()  # in the last call
        self._needs_turn: set[Wfnsym] = set()  # it doubles the cost, so it waits until it is needed
        self._energies: list[float] = []  # of the last two calls of `kernel`
        self._inner = 0  # calls of `approx_kernel` since
        self._approximate: tuple[Any, Any] = None, None

    def dump_flags(self, verbose: Any = None) -> "FCISolver":
        """Write the settings to PySCF's log."""
        log = lib.logger.new_logger(self, verbose)
        log.info(
            "nosd_torch: %d determinants, %d roots, %s", self.n_dets, self.nroots, self.options
        )
        return self

    def _sector(self, ham: Hamiltonian, wfnsym: Wfnsym, nroots: int) -> dict[str, Any]:
        """The arguments of `solve` that PySCF's settings ask for."""
        (up, down), (kinds, sector) = ham.n_electrons, wfnsym.sector(ham)
        kinds.append("conjugation")
        if getattr(self, "ss_penalty", 0):
            square = getattr(self, "ss_value", None)
            twice = abs(up - down) if square is None else round(math.sqrt(1 + 4 * square) - 1)
            return sector | {"symmetry": ",".join(kinds), "total_spin": twice / 2}
        if (
            nroots == 1
            and not wfnsym.irrep
            and wfnsym.quarter >= 0
            and up == down
            and ham.spin_free
        ):
            kinds.append("flip")
            chosen = {"spin_parity", "total_spin", "symmetry"} & self.options.keys()
            sector |= {} if chosen else {"spin_parity": "even"}
        return sector | {"symmetry": ",".join(kinds)}

    def _hamiltonian(
        self,
        arrays: tuple[Any, Any, tuple[int, int], float],
        labels: list[int],
        near: Hamiltonian | None,
    ) -> Hamiltonian:
        ham = from_integrals(*arrays, labels, near)
        if "symmetry" in self.options:
            return ham
        # CASSCF's steps keep the molecule's point group, but not a symmetry that is only found.
        stated = tuple(x for x in ham.symmetries.operations if x.name.startswith("bit"))
        return replace(ham, symmetries=replace(ham.symmetries, operations=stated))

    def _tolerance(self) -> float:
        """While CASSCF's orbitals still gain much, the state need not be converged far beyond."""
        moved = float(np.ptp(self._energies)) if self._inner and self._energies else 0.0
        return max(self.conv_tol, _ORBITAL_SHARE * moved)

    def _solve(
        self,
        h1: Any,
        eri: Any,
        nelec: Any,
        ci0: Any,
        ecore: float,
        steps: int,
        given: dict[str, Any],
    ) -> tuple[Any, Any]:
        unknown = {x for x in vars(self).keys() - _SETTINGS if not x.startswith("_")}
        if unknown:
            warn(
                f"FCISolver has no use for the setting {', '.join(sorted(unknown))}. Leave it out."
            )
        nroots, wfnsym, orbsym = (
            getattr(self, name) if given.get(name) is None else given[name]
            for name in ("nroots", "wfnsym", "orbsym")
        )
        spin = (
            self.spin
            if self.spin is not None
            else int(nelec[0] - nelec[1])
            if np.ndim(nelec)
            else nelec % 2
        )
        arrays = h1, eri, split_electrons(int(np.sum(nelec)), spin), float(ecore)
        wanted = Wfnsym.of(wfnsym, orbsym, self.mol)
        last, states = self.result, ci0 if isinstance(ci0, Sequence) else [ci0]
        warm = [x for x in states if isinstance(x, SlaterSum)] or (last.states if last else [])
        h = np.array(h1)
        same = h.shape == self._seen[0].shape and wanted == self._seen[1]
        last = last if same and np.abs(h - self._seen[0]).max() < _SAME_ORBITALS else None
        ham = self._hamiltonian(arrays, wanted.labels, last.hamiltonian if last else None)
        turns = wanted.quarter < 0 or wanted in self._needs_turn
        ham, self._seen = wanted.with_turn(ham) if turns else ham, (h, wanted)
        options: dict[str, Any] = {
            "tolerance": self._tolerance(),
            "steps": _STEPS_A_CYCLE * self.max_cycle,
        }
        options |= self._sector(ham, wanted, nroots) | self.options
        if (
            warm
            and fits(warm[0], ham)
            and (last or energy(warm[0], ham) < ham.reference_energy + 0.01)
        ):
            options |= {"start": warm} | ({"steps": steps} if steps else {})
        self.result = result = solve(ham, self.n_dets, roots=nroots, **options)
        if not (steps or turns) and wanted.missed_by(result.states, ham):
            self._needs_turn.add(wanted)
            self.result = None
            return self._solve(h1, eri, nelec, None, ecore, steps, given)
        self.converged, states = (
            result.stopped_by in ("converged", "accuracy"),
            list(map(CIState.of, result.states)),
        )
        return (
            (np.float64(result.energy), states[0])
            if nroots == 1
            else (np.array(result.energies), states)
        )

    def kernel(
        self,
        h1: Any,
        eri: Any,
        norb: int,
        nelec: Any,
        ci0: Any = None,
        ecore: float = 0,
        **given: Any,
    ) -> tuple[Any, Any]:
        """The total energy and the state, or for several roots an array and a list."""
        found = self._solve(h1, eri, nelec, ci0, ecore, 0, given)
        self._energies = [*self._energies[-1:] * bool(self._inner), float(np.mean(found[0]))]
        self._inner = 0
        return found

    def approx_kernel(
        self,
        h1: Any,
        eri: Any,
        norb: int,
        nelec: Any,
        ci0: Any = None,
        ecore: float = 0,
        **given: Any,
    ) -> tuple[Any, Any]:
        """A few steps from the last solution, at every third of CASSCF's inner iterations."""
        self._inner += 1
        if self._inner % _INNER_STRIDE == 1:
            self._approximate = self._solve(h1, eri, nelec, ci0, ecore, _APPROXIMATE_STEPS, given)
        return self._approximate
