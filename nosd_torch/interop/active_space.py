"""Solve one active space after another, each from the solution of the one before."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from nosd_torch.ansatz.slater_sum import SlaterSum, unit_form
from nosd_torch.errors import InputError, warn
from nosd_torch.interop.ci_state import CIState
from nosd_torch.interop.wfnsym import USE_SUBGROUP, Wfnsym
from nosd_torch.observables.energy import energy
from nosd_torch.observables.evaluator import fits
from nosd_torch.observables.large_ci import make_real
from nosd_torch.solver.run.result import Result
from nosd_torch.solver.run.solve import solve
from nosd_torch.system.hamiltonian.axis import largest_momentum, rotation_generator
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian, from_integrals

logger = logging.getLogger(__name__)

_APPROXIMATE_STEPS = 4
_SAME_ORBITALS = 0.2  # hartree; h changes less between calls, unless the orbitals were reordered
_USEFUL_START = 0.01  # hartree above the mean field, for a start from unrelated orbitals
_CANCELLATION = 1e5  # the sum of squared coefficients at which a fresh start is tried as well
_CANCELLATION_GROWTH = 100  # how far that sum may grow again after a fresh start has lost
_ADMIXTURE = 0.05  # the share of another |Lambda| that a state may have without a warning
_MOSTLY = 0.5  # the share above which a state counts as one with another |Lambda|
_MAX_EXTRA_ROOTS = 10


class Request(NamedTuple):
    """One call of the solver.

    Attributes:
        one_body: h, shape (m, m), or (2, m, m) if it differs by spin.
        two_body: The two-body integrals, in any of PySCF's packings.
        n_electrons: The numbers of up and down electrons.
        core: The constant energy.
        wfnsym: The spatial symmetry of the states.
        total_spin: S, if it is fixed.
        n_roots: The number of states.
        n_dets: The number of determinants for each, or None to grow the sums as that pays.
        effort: The arguments `tolerance` and `steps` of `solve`.
        options: The user's arguments of `solve`, which override all others.
        approximate: Whether a few steps from the last solution are enough.
    """

    one_body: Any
    two_body: Any
    n_electrons: tuple[int, int]
    core: float
    wfnsym: Wfnsym
    total_spin: float | None
    n_roots: int
    n_dets: int | None
    effort: dict[str, Any]
    options: dict[str, Any]
    approximate: bool


@dataclass(frozen=True)
class Method:
    """What earlier calls have shown to be needed. Each costs time, so none is used before that.

    Attributes:
        axial_projection: Whether to project with the rotation by 90 degrees.
        extra_roots: The number of lower states with another |Lambda| that have to be found too.
        cancellation: The sum of squared coefficients above which a fresh start is tried.
    """

    axial_projection: bool
    extra_roots: int = 0
    cancellation: float = _CANCELLATION


class Solution(NamedTuple):
    """The states that were asked for, and the run that found them among its roots."""

    request: Request
    method: Method
    result: Result
    energies: list[float]
    states: list[CIState]


def _hamiltonian(request: Request, near: Hamiltonian | None) -> Hamiltonian:
    arrays = request.one_body, request.two_body, request.n_electrons, request.core
    ham = from_integrals(*arrays, request.wfnsym.labels, near)
    if "symmetry" in request.options:
        return ham
    # CASSCF's steps keep the molecule's point group, which `orbsym` states. They need not keep a
    # symmetry that is only found in the integrals.
    named = {name for characters in ham.symmetries.irreps.values() for name in characters}
    stated = tuple(x for x in ham.symmetries.operations if x.name in named)
    return replace(ham, symmetries=replace(ham.symmetries, operations=stated))


def _sector(request: Request, ham: Hamiltonian) -> dict[str, Any]:
    """The arguments of `solve` that choose the symmetry which PySCF's settings ask for."""
    kinds, sector = request.wfnsym.sector(ham)
    kinds.append("conjugation")
    up, down = request.n_electrons
    if request.total_spin is not None:
        sector["total_spin"] = request.total_spin
    elif request.n_roots == 1 and request.wfnsym.totally_symmetric and up == down and ham.spin_free:
        kinds.append("flip")
        if not {"spin_parity", "total_spin", "symmetry"} & request.options.keys():
            sector["spin_parity"] = "even"
    return sector | {"symmetry": ",".join(kinds)}


def _cancellation(result: Result) -> float:
    """How much larger than the normalised states their terms are, as a sum of squares."""
    return max(float(unit_form(psi)[0].abs().square().sum()) for psi in result.states)


def _lowest_roots(
    request: Request, method: Method, ham: Hamiltonian, starts: Sequence[SlaterSum]
) -> tuple[Result, Method]:
    """The lowest states of the sector, from `starts` if there are any.

    Over many warm starts, determinants can come to cancel each other until the energy is lost in
    rounding, above all where there are more of them than the active space needs. A fresh start
    then takes over, unless it ends higher.
    """
    if method.axial_projection and "symmetry" not in request.options:
        ham = request.wfnsym.with_axial_rotation(ham)
    options = request.effort | _sector(request, ham) | request.options
    options["roots"] = request.n_roots + method.extra_roots
    warm = None
    if starts:
        continued: dict[str, Any] = options | {"start": list(starts)}
        if request.approximate:
            continued["steps"] = _APPROXIMATE_STEPS
        with suppress(InputError):  # if the start is not the cause, the fresh one raises it again
            warm = solve(ham, request.n_dets, **continued)
        if warm is not None and (request.approximate or _cancellation(warm) < method.cancellation):
            return warm, method
        logger.info("The last solution is a poor start, so the active space is solved afresh.")
    fresh = solve(ham, request.n_dets, **options)
    if warm is None or np.mean(fresh.energies) < np.mean(warm.energies) + options["tolerance"]:
        return fresh, method
    return warm, replace(method, cancellation=_CANCELLATION_GROWTH * _cancellation(warm))


def _admixtures(wfnsym: Wfnsym, result: Result, states: Sequence[CIState]) -> list[float]:
    """For each state, how far its mean Lambda^2 lies towards the next |Lambda| of its sector.

    It is 0 for a state with the wanted |Lambda|, and at least 1 for a state with another one.
    """
    wanted = wfnsym.momentum
    ham = result.hamiltonian
    if wanted is None or largest_momentum(wfnsym.orbsym, ham.n_electrons) < 2:
        return [0.0 for _ in states]
    generator = rotation_generator(ham.integrals, wfnsym.orbsym)
    if generator is None:
        raise InputError(
            "The irreps of a linear molecule need both the x and the y partner of each active "
            f"orbital. {USE_SUBGROUP}"
        )
    spacing = 4 if ham.symmetries.matrices("axial") else 2
    shares = []
    for state in states:
        excess = state.squared_momentum(generator.numpy()) - wanted**2
        lower = excess < 0 and wanted >= spacing
        neighbour = wanted - spacing if lower else wanted + spacing
        shares.append(abs(excess / (neighbour**2 - wanted**2)))
    return shares


def _starts(request: Request, given: Any, last: Solution | None, ham: Hamiltonian) -> list[Any]:
    """The states to start from: PySCF's `ci0`, or else those of the last call."""
    listed = given if isinstance(given, Sequence) else [given]
    starts = [x for x in listed if isinstance(x, SlaterSum)]
    if last is not None and (not starts or last.method.extra_roots):
        starts = list(last.result.states)
    if not starts or not fits(starts[0], ham):
        return []
    if _continues(request, last) or energy(starts[0], ham) < ham.reference_energy + _USEFUL_START:
        return starts
    return []


def _continues(request: Request, last: Solution | None) -> bool:
    """Whether a call asks for the same symmetry as the last one, over nearly the same orbitals."""
    if last is None or request.wfnsym != last.request.wfnsym:
        return False
    new, old = request.one_body, last.request.one_body
    return bool(new.shape == old.shape and np.abs(new - old).max() < _SAME_ORBITALS)


def solve_active_space(request: Request, given: Any, last: Solution | None) -> Solution:
    """Find the lowest states that have the symmetry of a request.

    In a linear molecule, the lowest state of the abelian subgroup's irrep may have another |Lambda|
    than the one asked for. A projection separates Sigma from Delta. Any other such state is found
    as a lower root, and passed over.

    Args:
        request: The integrals and the settings.
        given: PySCF's `ci0`. Anything but a `SlaterSum` or a list of them is ignored.
        last: The solution of the last call, if there was one.

    Returns:
        The solution, which the next call takes as `last`.
    """
    wfnsym = request.wfnsym
    momentum = wfnsym.momentum or 0
    missing = "This active space has too few states with that wfnsym. Check wfnsym and nroots."
    if momentum and momentum > largest_momentum(wfnsym.orbsym, request.n_electrons):
        raise InputError(missing)
    method = Method(axial_projection=momentum > 0 and momentum % 2 == 0)
    if last is not None and last.request.wfnsym == wfnsym:
        method = last.method
    near = last.result.hamiltonian if last and _continues(request, last) else None
    ham = _hamiltonian(request, near)
    starts = _starts(request, given, last, ham)
    while True:
        try:
            result, method = _lowest_roots(request, method, ham, starts)
        except InputError as error:
            if method.extra_roots:
                raise InputError(missing) from error
            raise
        states = [CIState.of(x, wfnsym.number, ham.integrals) for x in result.states]
        for state in states:
            make_real(state)
        shares = _admixtures(wfnsym, result, states)
        # The roots that have mostly the wanted |Lambda| come first, in the order of their energies.
        order = sorted(range(len(states)), key=lambda k: max(shares[k], _MOSTLY))
        chosen = sorted(order[: request.n_roots])
        wrong = sum(shares[k] > _MOSTLY for k in chosen)
        impure = max(shares[k] for k in chosen) > _ADMIXTURE
        if request.approximate:
            break
        if impure and wfnsym.momentum == 0 and not method.axial_projection:
            logger.info("A state is not Sigma, so the rotation by 90 degrees joins the projector.")
            method = replace(method, axial_projection=True)
            starts = []
        elif wrong:
            logger.info("%d root(s) have another |Lambda|, so as many more are sought.", wrong)
            method = replace(method, extra_roots=method.extra_roots + wrong)
            starts = list(result.states)
            if method.extra_roots > _MAX_EXTRA_ROOTS:
                raise InputError(
                    f"More than {_MAX_EXTRA_ROOTS} states of another angular momentum lie below "
                    f"those with that wfnsym. {USE_SUBGROUP}"
                )
        else:
            if impure:
                warn(
                    "A state is mixed with one of another angular momentum than wfnsym has. Unless "
                    "the two are degenerate, its energy is in doubt: use more determinants."
                )
            break
    energies = [result.energies[k] for k in chosen]
    return Solution(request, method, result, energies, [states[k] for k in chosen])
