"""NEVPT2, CASSCF and AFQMC on real molecules."""

import math

from experiments.full_basis import FOLDER, PORPHYRIN, REFERENCES, measured
from experiments.tables.text import fixed, listing, paragraph, rounded, stacked, table, with_error

TITLES = {"rectangle": "Cyclobutadiene, rectangle", "square": "Cyclobutadiene, square"}
NOT_RUN = "not run"


def _space(facts):
    return f"({sum(facts['n_electrons'])}e, {facts['n_orbitals']}o)"


def _all(kind):
    """The results of one kind, by their number of active orbitals."""
    found = [measured(path.stem) for path in FOLDER.glob(f"{kind}_*.json")]
    return sorted(found, key=lambda x: x["n_orbitals"])


def nevpt2():
    rows = []
    for run in _all("nitrogen"):
        other = run.get("block2")
        cells = [
            f"{fixed(x['total_energy'], 5)} in {x['seconds']:.0f} s" for x in (run, other) if x
        ]
        rows.append([_space(run), *cells, *([] if other else [NOT_RUN])])
    costs = [
        [
            f"{run['basis']}, {run['functions']} functions",
            _space(run),
            f"{run['mean_field_seconds']:.0f} s",
            f"{run['time_spent']['NEVPT2']:.0f} s",
            f"{run['peak_gib']:.1f} GiB",
        ]
        for run in sorted(_all("size"), key=lambda x: x["functions"])
    ]
    return stacked(
        paragraph(
            "This is the total energy of N₂ in cc-pVTZ, with the time for the state and its",
            "NEVPT2. Both programs get the same CASSCF orbitals. block2's correction is its Python",
            "one, from the dense four-body density, which limits the size.",
        ),
        table(["Active space", "This package", "DMRG-NEVPT2 (block2)"], rows),
        "These are the costs for aniline, with density fitting and frozen cores:",
        table(["Basis", "Active space", "Mean field and active space", "NEVPT2", "Memory"], costs),
    )


def porphyrin():
    runs = {spin: measured(f"porphyrin_{spin}") for spin in PORPHYRIN}
    rows = []
    for spin, run in runs.items():
        title, reference = {4: "⁵Ag", 2: "³B₁g"}[spin], fixed(PORPHYRIN[spin][1], 4)
        if not run:
            rows.append([title, NOT_RUN, "", "", reference, "", ""])
            continue
        estimate = with_error(run["estimate"], run["uncertainty"]) if run["estimate"] else "none"
        cost = f"{run['seconds'] / 60:.0f} min, {run['peak_gib']:.1f} GiB"
        settled = "yes" if run["orbitals_converged"] else "no"
        rows.append(
            [title, _space(run), fixed(run["energy"], 4), estimate, reference, settled, cost]
        )
    header = ["State", "Space", "Energy", "Estimate", "Reference", "Orbitals converged", "Cost"]
    if not all(runs.values()):
        return table(header, rows)
    gap = runs[2]["estimate"] - runs[4]["estimate"]
    missed = [
        f"The {title}'s reference lies outside our error bar."
        for spin, title in {4: "quintet", 2: "triplet"}.items()
        if abs(runs[spin]["estimate"] - PORPHYRIN[spin][1]) > runs[spin]["uncertainty"]
    ]
    return stacked(
        table(header, rows),
        paragraph(
            f"The estimates put the triplet {fixed(1e3 * gap, 1)} mHa above the quintet, and the",
            f"references {1e3 * (PORPHYRIN[2][1] - PORPHYRIN[4][1]):.1f} mHa.",
            *missed,
        ),
    )


def _in_millihartree(value, error):
    return f"{fixed(1e3 * value, 1)} ± {fixed(1e3 * error, 1)}"


def _error(run, reference):
    found = run.get("afqmc")
    if not found or found["energy"] is None:
        return NOT_RUN
    text = _in_millihartree(found["energy"] - reference, found["error"])
    mark = "" if found["error_is_reliable"] else "†"
    return f"{text}{mark} in {found['seconds'] / 60:.0f} min"


def _barrier():
    """The row of cyclobutadiene's square less its rectangle, once all of its runs exist."""
    ours, others = ([measured(f"{kind}_{x}") for x in TITLES] for kind in ("afqmc", "others"))
    if not all(ours + others):
        return []
    reference = REFERENCES["square"][0] - REFERENCES["rectangle"][0]
    cells = []
    for runs in (ours, others):
        low, high = (run["afqmc"] for run in runs)
        error = high["energy"] - low["energy"] - reference
        cells.append(_in_millihartree(error, math.hypot(low["error"], high["error"])))
    coupled = fixed(1e3 * (others[1]["ccsd_t"] - others[0]["ccsd_t"] - reference), 1)
    return [[f"Its barrier of {1e3 * reference:.1f} mHa", "", *cells, coupled]]


def afqmc():
    rows, missing = [], []
    for name, (reference, _) in REFERENCES.items():
        ours, others = measured(f"afqmc_{name}"), measured(f"others_{name}")
        if not ours:
            missing.append(TITLES.get(name, name).replace("Cyclobutadiene,", "the"))
            continue
        coupled = fixed(1e3 * (others["ccsd_t"] - reference), 1) if others else NOT_RUN
        errors = [_error(run, reference) for run in (ours, others)]
        rows.append([TITLES.get(name, name), _space(ours["state"]), *errors, coupled])
    rows += _barrier()
    header = ["System", "Space", "AFQMC, our trial", "AFQMC, Hartree-Fock trial", "CCSD(T)"]
    notes = ["The entries are errors in mHa."]
    if any("†" in str(cell) for row in rows for cell in row):
        notes.append("A run with † is too short for a blocking analysis, so its bar is too small.")
    if missing:
        notes.append(f"Not measured: {listing(missing)}.")
    if not rows:
        return stacked(paragraph(notes[-1]), _scaling())
    return stacked(table(header, rows), paragraph(*notes), _scaling())


def _scaling():
    (few, small), (many, large) = measured("scaling").items()
    return paragraph(
        "For N₂ with (10e, 8o), each further determinant of the trial costs a walker",
        f"{rounded(small['microseconds'])} µs a step in {few} basis functions, and",
        f"{rounded(large['microseconds'])} µs in {many}.",
    )
