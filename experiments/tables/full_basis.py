"""NEVPT2, CASSCF and AFQMC on real molecules."""

from experiments.full_basis import PORPHYRIN, REFERENCES, measured
from experiments.tables.text import fixed, paragraph, stacked, table

TITLES = {"rectangle": "Cyclobutadiene, rectangle", "square": "Cyclobutadiene, square"}


def _space(facts):
    return f"({sum(facts['n_electrons'])}e, {facts['n_orbitals']}o)"


def nevpt2():
    ours = measured("nitrogen_11")
    energies = [
        f"{fixed(x['total_energy'], 5)} Ha in {x['seconds']:.0f} s" for x in (ours, ours["block2"])
    ]
    costs = [
        f"{run['time_spent']['NEVPT2']:.0f} s and {run['peak_gib']:.1f} GiB for {_space(run)} in "
        f"{run['functions']} basis functions"
        for run in map(measured, ("size_24", "size_of_basis"))
    ]
    return paragraph(
        f"For N₂ in cc-pVTZ with {_space(ours)}, the state and its NEVPT2 give {energies[0]}.",
        f"In the same orbitals, block2's Python DMRG-NEVPT2 gives {energies[1]}.",
        f"Aniline's NEVPT2 takes {', or '.join(costs)}.",
    )


def porphyrin():
    rows, missed = [], []
    for spin, title in {4: "⁵Ag", 2: "³B₃g"}.items():
        run, reference = measured(f"porphyrin_{spin}"), PORPHYRIN[spin][1]
        estimate = f"{fixed(run['estimate'], 3)} ± {fixed(run['uncertainty'], 3)}"
        cost = f"{run['seconds']:.0f} s"
        rows.append([title, fixed(run["energy"], 4), estimate, fixed(reference, 4), cost])
        if abs(run["estimate"] - reference) > run["uncertainty"]:
            missed.append(f"**The reference of {title} lies outside our error bar.**")
        if not run["casscf"]["orbitals_converged"]:
            missed.append(f"The orbitals of {title} have not converged.")
    found = table([_space(run), "Energy", "Estimate", "Reference", "After CASSCF"], rows)
    return stacked(found, paragraph(*missed)) if missed else found


def _in_millihartree(value, error):
    return f"{fixed(1e3 * value, 1)} ± {fixed(1e3 * error, 1)}"


def _error(run, reference):
    found = run["afqmc"]
    text = _in_millihartree(found["energy"] - reference, found["error"])
    return text if found["error_is_reliable"] else f"{text} (too short a run)"


def afqmc():
    rows = []
    for name, (reference, _) in REFERENCES.items():
        ours, others = measured(f"afqmc_{name}"), measured(f"others_{name}")
        rows.append(
            [
                TITLES.get(name, name),
                f"{_error(ours, reference)} in {ours['afqmc']['seconds'] / 60:.0f} min",
                _error(others, reference),
                fixed(1e3 * (others["ccsd_t"] - reference), 1),
            ]
        )
    return table(["System", "Our trial", "Hartree-Fock trial, in 3 min", "CCSD(T)"], rows)
