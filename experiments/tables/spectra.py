"""Levels, excitation energies, spin ladders and geometries."""

from statistics import mean

import numpy as np

from experiments.common import stored
from experiments.hard import SYSTEMS
from experiments.spectra import GEOMETRIES, QUEST, measured
from experiments.tables.text import fixed, listing, paragraph, rounded, stacked, table


def levels():
    data = stored("levels")
    right = [x for x in data.values() if not x["faults"]]
    return paragraph(
        f"Full diagonalisation judges {len(data)} small systems, from atoms to methane. In",
        f"{len(right)} of them, every level is there, in the right order and with the right name.",
        f"That is {sum(len(x['terms']) for x in right)} levels, and the largest error of an energy",
        f"is {rounded(1e3 * max(x['largest_error'] for x in data.values()))} mHa.",
    )


def _excitations(name):
    """For each reference: its term, its energy, our state or None, and EOM-CCSD's energy.

    EOM-CCSD's levels have no names, and are matched by their order.
    """
    data = measured(name)
    states = {x["term"]: x for x in reversed(data["states"][1:])}
    coupled = [x for spin in data["eom_ccsd"] for x in spin]
    for (term, reference), other in zip(QUEST[name].items(), coupled, strict=True):
        yield term, reference, states.get(term), other


def quest():
    names = [x for x in QUEST if measured(x)]
    rows, errors, others, covered = [], [], [], []
    for name in names:
        title = f"{name.replace('_', ' ').capitalize()}, {measured(name)['seconds']:.0f} s"
        if not measured(name)["converged"]:
            title += " (time limit)"
        for term, reference, state, other in _excitations(name):
            ours = "not among ours"
            if state:
                energy, bar = state["excitation_energy_ev"], state["uncertainty_ev"]
                ours = f"{energy:.3f} ± {bar:.3f}"
                errors.append(abs(energy - reference))
                covered.append(errors[-1] <= bar)
            others.append(abs(other - reference))
            rows.append([title, term, f"{reference:.3f}", ours, f"{other:.3f}"])
            title = ""
    missing = [x.replace("_", " ") for x in QUEST if x not in names]
    return stacked(
        table(["Molecule", "State", "Reference (eV)", "This package", "EOM-CCSD"], rows),
        paragraph(
            f"Our mean error is {mean(errors):.3f} eV and our largest {max(errors):.3f} eV;",
            f"EOM-CCSD's are {mean(others):.2f} and {max(others):.2f} eV. Its levels are matched",
            f"by their order. {sum(covered)} of {len(covered)} references lie inside our error",
            "bars.",
            *([f"Not measured: {listing(missing)}."] if missing else []),
        ),
    )


def _gaps(energies):
    return 1e3 * np.diff(energies)


def _dmrg_seconds(curves, tolerance):
    """block2's time with the fewest sweeps from which all its gaps stay within `tolerance`."""
    seconds, energies = np.array(curves).transpose(2, 1, 0)
    off = abs(_gaps(energies) - _gaps(energies[-1])).max(1) > tolerance
    return seconds[np.flatnonzero(off).max(initial=-1) + 1].sum()


def _extrapolated(curves):
    """Each spin's energy, with the singlet's ratio of its error to its last step in size."""
    before, last = (np.array([curve[k][1] for curve in curves]) for k in (-3, -1))
    ratio = (last[0] - SYSTEMS["fe2s2"].reference) / (before[0] - last[0])
    return last - ratio * (before - last)


def ladder():
    ours, theirs = measured("ladder"), measured("ladder_by_dmrg")
    if not ours or not theirs:
        return "The ladder of an iron-sulfur cluster has not been measured."
    states = sorted(ours["states"], key=lambda x: x["multiplicity"])
    gaps = _gaps([x["estimate"] for x in states])
    final, before = (_gaps([curve[k][1] for curve in theirs["curves"]]) for k in (-1, -3))
    converged = _gaps(_extrapolated(theirs["curves"]))
    rows = [
        [f"{spin} to {spin + 1}", *(fixed(x, 2) for x in row)]
        for spin, row in enumerate(zip(gaps, final, converged, strict=False))
    ]
    limit = "" if ours["converged"] else f", under a limit of {ours['max_time']:.0f} s"
    return stacked(
        "This is the ladder of the [2Fe-2S] cluster of "
        "[the benchmarks](performance.md#strong-correlation).",
        table(["Total spin", "Our gap (mHa)", "DMRG (block2)", "DMRG, extrapolated"], rows),
        paragraph(
            f"Our run took {ours['seconds']:.0f} s{limit}, and gives",
            f"J = {fixed(ours['exchange_coupling_cm'], 0)} cm⁻¹. Its gaps differ from block2's by",
            f"at most {abs(gaps - final).max():.2f} mHa. block2 needed",
            f"{_dmrg_seconds(theirs['curves'], 0.3):.0f} s to come within 0.3 mHa of its own last",
            "gaps, which have the bond dimension 400 and are not converged: the step from 300",
            f"moved them by up to {abs(final - before).max():.2f} mHa. The last column assumes",
            "that each spin still lacks the same share of that step as the singlet does, whose",
            "energy is known. Our gaps differ from those by at most",
            f"{abs(gaps - converged).max():.2f} mHa.",
        ),
    )


def cubane():
    run = measured("cubane")
    states = sorted(run["states"], key=lambda x: x["multiplicity"])
    rows = [
        [
            (x["multiplicity"] - 1) // 2,
            fixed(x["energy"], 4),
            fixed(1e3 * (x["energy"] - states[0]["energy"]), 2),
            fixed(1e3 * (x["estimate"] - states[0]["estimate"]), 1),
        ]
        for x in states
    ]
    header = ["Total spin", "Variational energy", "Above the singlet (mHa)", "By the estimates"]
    return stacked(
        paragraph(
            f"These are the lowest spins of the [4Fe-4S] cluster, after {run['seconds']:.0f} s and",
            f"with {states[0]['n_dets']} determinants. The error bars of the differences reach",
            f"{1e3 * max(x['uncertainty'] for x in states):.0f} mHa, so the run does not settle",
            "their order.",
        ),
        table(header, rows),
    )


def forces():
    lowest, second = measured("forces_0"), measured("forces_1")
    return paragraph(
        "For water in cc-pVDZ with a frozen core and 6 determinants, the forces take",
        f"{rounded(lowest['forces'])} s, and the warm solve before them, after a move of 0.01 Å,",
        f"{rounded(lowest['warm_solve'])} s. They differ from finite differences of the reported",
        f"energy by {abs(lowest['error']):.1e} hartree per bohr. For the second root in 6-31G,",
        f"that difference is {abs(second['error']):.1e}.",
    )


def _wavenumbers(found):
    return ", ".join(f"{x:.0f}" for x in found["frequencies"])


def geometries():
    rows = []
    for name in GEOMETRIES:
        ours, exact = measured(f"relaxed_{name}"), measured(f"exact_{name}")
        bond = np.linalg.norm(np.subtract(*ours["positions"][:2]))
        exact_bond = f"{exact['coordinates'][0]:.4f}" if exact else "not run"
        cells = [
            f"{bond:.4f} ({exact_bond})",
            f"{_wavenumbers(ours)} ({_wavenumbers(exact) if exact else 'not run'})",
        ]
        rows.append([name.replace("2", "₂"), *cells, ours["n_dets"], f"{ours['seconds']:.0f}"])
    return stacked(
        "The basis is 6-31G with frozen cores, and the values of full CI are in brackets.",
        table(["Molecule", "Bond (Å)", "Frequencies (cm⁻¹)", "Determinants", "Seconds"], rows),
    )
