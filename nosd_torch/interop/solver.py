"""A solver for the active space of PySCF's CASCI and CASSCF."""

import math
from typing import Any, Literal

import numpy as np
from pyscf import fci, gto, lib

from nosd_torch.errors import InputError, warn
from nosd_torch.interop.active_space import Request, Solution, solve_active_space
from nosd_torch.interop.automatic_size import AutomaticSize
from nosd_torch.interop.ci_methods import CIMethods
from nosd_torch.interop.nevpt_hooks import NevptHooks
from nosd_torch.interop.wfnsym import Wfnsym, in_pyscfs_spelling, irrep_of_first_determinant
from nosd_torch.solver.run.result import Result

_INNER_STRIDE = 3  # preparing a call costs more than its steps, so most inner ones are skipped
_STEPS_A_CYCLE = 20
_ORBITAL_SHARE = 0.1  # of the last gain from the orbitals, as the tolerance for the state
_SETTINGS = {
    "n_dets", "nroots", "options", "converged", "result", "mol", "spin", "wfnsym", "orbsym",
    "conv_tol", "max_cycle", "verbose", "stdout",
    # from PySCF's wrappers
    "ss_value", "ss_penalty", "base", "davidson_only", "weights", "e_states", "state",
}  # fmt: skip


class FCISolver(CIMethods, NevptHooks, lib.StreamObject):
    """A solver for the active space of PySCF's CASCI and CASSCF, in place of its full CI.

    Assign it to `mc.fcisolver`. After a run, `mc.ci` is a `SlaterSum`, or a list with one for each
    root. Each call starts from the last solution, unless the orbitals were reordered.

    The solver follows PySCF's settings `spin`, `wfnsym`, `nroots`, `conv_tol`, `max_cycle` (a cycle
    is 20 steps) and `fix_spin_`, and warns of any other. For a linear molecule, `wfnsym` may also
    be a name such as "Pi_g" or "Σ⁻". With as many up as down electrons, a
    single totally symmetric root has even spin; other roots may have any spin.

    Args:
        *first: A molecule, as for PySCF's solvers, or `n_dets`, or both.
        n_dets: The number of determinants for each root. With "auto", the sum grows for as long as
            that gains 0.05 mHa. In CASSCF it starts small, and grows as the orbitals settle.
        nroots: The number of states.
        mol: The molecule. It is needed only to give `wfnsym` by name for a non-linear molecule.
        **options: Further arguments of `solve`.

    Attributes:
        result: The `Result` of the last call, or None if there is none.

    Examples:
        >>> from pyscf import mcscf
        >>> mc = mcscf.CASCI(mf, 4, 2)
        >>> mc.fcisolver = nosd.FCISolver(n_dets=3)
        >>> print(f"{mc.kernel()[0]:.5f}")
        -1.15167
    """

    def __init__(
        self,
        *first: Any,
        n_dets: int | Literal["auto"] | None = 16,
        nroots: int = 1,
        mol: Any = None,
        **options: Any,
    ) -> None:
        for argument in first:
            if argument is None or isinstance(argument, gto.MoleBase):
                mol = argument
            else:
                n_dets = argument
        self.mol = mol
        self.n_dets = n_dets
        self.nroots = nroots
        self.options = options
        self.conv_tol = 1e-7
        self.max_cycle = 100
        self.spin = None
        self.wfnsym: Any = None
        self.orbsym = None
        self.converged = False
        self.result: Result | None = None
        self._last: Solution | None = None
        self._last_energy = math.nan  # the mean over the roots, in the last call of `kernel`
        self._last_gain = 0.0  # how much that changed in the last macro-iteration of CASSCF
        self._inner_calls = 0  # of `approx_kernel`, since the last call of `kernel`
        self._size = AutomaticSize()
        self._approximate: tuple[Any, Any] = None, None

    def __setattr__(self, name: str, value: Any) -> None:
        # CASCI reads `wfnsym` before the solver does, and knows only its own names.
        super().__setattr__(name, in_pyscfs_spelling(value) if name == "wfnsym" else value)

    def dump_flags(self, verbose: Any = None) -> "FCISolver":
        """Write the settings to PySCF's log."""
        log = lib.logger.new_logger(self, verbose)
        log.info(
            "nosd_torch: %s determinants, %d roots, %s", self.n_dets, self.nroots, self.options
        )
        return self

    def _electrons(self, norb: int, nelec: Any) -> tuple[int, int]:
        """The numbers of up and down electrons. As in PySCF, `spin` overrides their split."""
        total = int(np.sum(nelec))
        spin = self.spin
        if spin is None:
            spin = int(nelec[0] - nelec[1]) if np.ndim(nelec) else total % 2
        up, down = (total + spin) // 2, (total - spin) // 2
        if up + down != total or min(up, down) < 0 or max(up, down) > norb:
            raise InputError(
                f"{total} electrons in {norb} active orbitals cannot have spin={spin}, which is "
                "n_up - n_down. Check the active space and the solver's spin."
            )
        return up, down

    def _total_spin(self, n_electrons: tuple[int, int]) -> float | None:
        """The S that `fix_spin_` asks for, if it was called."""
        if not getattr(self, "ss_penalty", 0):
            return None
        square = getattr(self, "ss_value", None)
        if square is None:
            return abs(n_electrons[0] - n_electrons[1]) / 2
        return round(math.sqrt(1 + 4 * square) - 1) / 2

    def guess_wfnsym(self, norb: int, nelec: Any, fcivec: Any = None, **_: Any) -> int | None:
        """PySCF's number of the irrep that is solved in if `wfnsym` is not set.

        As for PySCF's solver, it is that of the starting vector `fcivec`, or else that of the
        determinant which fills the active orbitals in order. Without `orbsym` it is None.
        """
        if self.orbsym is None or not len(self.orbsym):
            return None
        first = fcivec[0] if isinstance(fcivec, list | tuple) else fcivec
        if isinstance(first, np.ndarray):
            return int(fci.direct_spin1_symm.guess_wfnsym(self, norb, nelec, first))
        known = getattr(first, "wfnsym", None)
        if isinstance(first, bool | np.bool_) and self._last is not None:  # within CASSCF
            known = self._last.request.wfnsym.number
        if known is not None:
            return int(known)
        return irrep_of_first_determinant(self.orbsym, self.mol, self._electrons(norb, nelec))

    def _wfnsym(self, norb: int, nelec: Any, ci0: Any, given: dict[str, Any]) -> Wfnsym:
        """The symmetry to solve in. The arguments of a call override the solver's settings."""
        wfnsym, orbsym = (
            getattr(self, name) if given.get(name) is None else given[name]
            for name in ("wfnsym", "orbsym")
        )
        if wfnsym is None and not {"symmetry", "irrep"} & self.options.keys():
            wfnsym = self.guess_wfnsym(norb, nelec, ci0)
        return Wfnsym.of(wfnsym, orbsym, self.mol)

    def _solve(
        self,
        h1: Any,
        eri: Any,
        norb: int,
        nelec: Any,
        ci0: Any = None,
        ecore: float = 0,
        *,
        approximate: bool = False,
        **given: Any,
    ) -> tuple[Any, Any]:
        unknown = {x for x in vars(self).keys() - _SETTINGS if not x.startswith("_")}
        if unknown:
            warn(
                f"FCISolver has no use for the setting {', '.join(sorted(unknown))}. Leave it out."
            )
        n_electrons = self._electrons(norb, nelec)
        # While CASSCF's orbitals still gain much, the state need not be converged far beyond that.
        gain = self._last_gain if self._inner_calls else 0.0
        n_dets: Any = self.n_dets
        effort: dict[str, Any] = {
            "tolerance": max(self.conv_tol, _ORBITAL_SHARE * gain),
            "steps": _STEPS_A_CYCLE * self.max_cycle,
        }
        if n_dets == "auto":
            # CASSCF passes four-index integrals with its logger, and CASCI passes packed ones.
            is_casscf = approximate or (np.ndim(eri) == 4 and "verbose" in given)
            n_dets = self._size.n_dets if is_casscf else None
            effort |= {} if is_casscf else {"steps": None}
        request = Request(
            one_body=np.array(h1),
            two_body=eri,
            core=float(ecore),
            n_electrons=n_electrons,
            wfnsym=self._wfnsym(norb, nelec, ci0, given),
            total_spin=self._total_spin(n_electrons),
            n_roots=given.get("nroots") or self.nroots,
            n_dets=n_dets,
            effort=effort,
            options=self.options,
            approximate=approximate,
        )
        if not sum(n_electrons):
            return self._vacuum(request)
        solution = solve_active_space(request, ci0, self._last)
        self._last = solution
        self.result = solution.result
        self.converged = solution.result.stopped_by in ("converged", "accuracy")
        if request.n_roots == 1:
            return np.float64(solution.energies[0]), solution.states[0]
        return np.array(solution.energies), solution.states

    def _vacuum(self, request: Request) -> tuple[Any, Any]:
        """The only state of an active space without electrons, as a dense vector of one entry."""
        if request.n_roots > 1 or request.total_spin or not request.wfnsym.totally_symmetric:
            raise InputError(
                "An active space without electrons has one state, a totally symmetric singlet. "
                "Leave out nroots, wfnsym and fix_spin_."
            )
        self.result = None
        self.converged = True
        return np.float64(request.core), np.ones((1, 1))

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
        """Solve an active space.

        Args:
            h1: The one-body integrals, or a pair of them for the two spins.
            eri: The two-body integrals in any of PySCF's packings, or three arrays for the spins.
            norb: The number of orbitals.
            nelec: The number of electrons, or those of the up and the down electrons.
            ci0: A state to start from, or a list of them. A dense vector is not used as a start.
            ecore: The constant energy.
            **given: `nroots`, `wfnsym` and `orbsym` override the solver's own. Others are ignored.

        Returns:
            The total energy and the state. For several roots they are an array and a list.
        """
        energies, states = self._solve(h1, eri, norb, nelec, ci0, ecore, **given)
        mean = float(np.mean(energies))
        within_casscf = self._inner_calls > 0 and not math.isnan(self._last_energy)
        self._last_gain = abs(mean - self._last_energy) if within_casscf else 0.0
        if within_casscf:
            self._size.after_iteration(self._last_gain)
        self._last_energy = mean
        self._inner_calls = 0
        return energies, states

    def approx_kernel(self, *args: Any, **given: Any) -> tuple[Any, Any]:
        """Take a few steps from the last solution, at every third of CASSCF's inner iterations.

        The arguments and the result are those of `kernel`.
        """
        self._inner_calls += 1
        if self._inner_calls % _INNER_STRIDE == 1:
            self._approximate = self._solve(*args, approximate=True, **given)
        return self._approximate
