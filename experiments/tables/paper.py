"""The results of Giuliani et al., as measured with this package."""

from experiments.common import stored
from experiments.systems import CHEMICAL_ACCURACY, TITLES
from experiments.tables.text import (
    fixed,
    listing,
    paragraph,
    rounded,
    span,
    stacked,
    table,
    with_error,
)


def _mha(energy, exact):
    return 1e3 * (energy - exact)


def _at(points, n_dets):
    return next(x for x in points if x["n_dets"] == n_dets)


def _holds_for(data, condition):
    """Say for which of the molecules a claim holds."""
    missed = [TITLES[name] for name, row in data.items() if not condition(row)]
    if not missed:
        return f"It holds for all {len(data)} molecules."
    count = f"{len(data) - len(missed)} of {len(data)}"
    return f"It holds for {count} molecules. **It fails for {listing(missed)}.**"


def molecules():
    data = stored("molecules")
    errors = [_mha(x["energy"], x["reference"]) for x in data.values()]
    contamination = max(x["spin_square"] for x in data.values())
    claims = [
        [
            "The energy is chemically accurate.",
            _holds_for(data, lambda x: x["energy"] - x["reference"] < CHEMICAL_ACCURACY),
        ],
        ["The energy lies below CCSD(T)'s.", _holds_for(data, lambda x: x["energy"] < x["ccsd_t"])],
        [
            "The spin contamination is at most 0.02.",
            f"It is at most {rounded(contamination, 1)}, helped by the spin flip.",
        ],
    ]
    return stacked(
        paragraph(
            f"With {span([x['n_dets'] for x in data.values()], str)} determinants, or",
            f"{span([x['n_written_out'] for x in data.values()], str)} written out, the largest",
            f"error is {rounded(max(errors))} mHa.",
        ),
        table(["The paper's claim", "Our result"], claims),
    )


def plain_eidos():
    last = {name: points[-1] for name, points in stored("plain_eidos").items()}
    return paragraph(
        "The claim is that chemical accuracy takes at most 768 determinants.",
        _holds_for(last, lambda x: x["mha"] <= 1e3 * CHEMICAL_ACCURACY),
        f"{listing([TITLES[name] for name in last])} end with",
        f"{span([x['n_dets'] for x in last.values()], str)} determinants, after",
        f"{span([x['seconds'] for x in last.values()], str)} s on a shared core.",
    )


def basis_sets():
    data = stored("basis_sets").values()
    with_full_ci = [x for x in data if x["reference"] != x["ccsd_t"]]
    errors = [_mha(_at(x["points"], 4)["energy"], x["reference"]) for x in data]
    return paragraph(
        f"With four determinants and 40 steps, the error is at most {rounded(max(errors))} mHa in",
        f"bases of {span([x['n_orbitals'] for x in data], str)} orbitals. The reference",
        "is full CI up",
        f"to {max(x['n_orbitals'] for x in with_full_ci)} orbitals, and CCSD(T) above that. Where",
        "both are known, they differ by at most",
        f"{rounded(max(abs(_mha(x['ccsd_t'], x['reference'])) for x in with_full_ci))} mHa.",
    )


def dissociation():
    data = [x for x in stored("dissociation") if x["reference"] is not None]
    largest = data[0]["points"][-1]
    ours = f"{largest['n_dets']} determinants ({largest['n_written_out']} written out)"
    rows = [[ours, *(rounded(_mha(x["points"][-1]["energy"], x["reference"])) for x in data)]]
    for method in ("UCCSD(T)", "UCISD"):
        rows.append([method, *(rounded(_mha(x[method], x["reference"])) for x in data)])
    return table(["Error (mHa)", *(f"{x['bohr']} bohr" for x in data)], rows)


def oxygen():
    data = stored("oxygen")
    cases = {"M1": "$M = 1$", "M0": "$M = 0$", "penalty": "$M = 0$, with the penalty"}
    rows = [
        [
            title,
            span([x["spin_square"] for x in data[case]], lambda x: fixed(x, 3)),
            fixed(_mha(data[case][-1]["energy"], data["ccsd_t_triplet"]), 1),
        ]
        for case, title in cases.items()
    ]
    energy = f"Energy with {data['M1'][-1]['n_dets']} determinants (mHa)"
    return table(["Run", r"$\langle S^2 \rangle$ over all sizes", energy], rows)


def convergence():
    data = stored("convergence")
    first, *_, last = data["points"]
    energy, uncertainty = data["extrapolated"]
    return paragraph(
        rf"From {first['n_dets']} to {last['n_dets']} determinants, $\langle S^2 \rangle$",
        "goes from",
        f"{rounded(first['spin_square'])} to {rounded(last['spin_square'])}, and the error reaches",
        f"{rounded(_mha(last['energy'], data['reference']))} mHa. The extrapolation to",
        "zero variance, which is not variational, has an error of",
        f"{with_error(_mha(energy, data['reference']), 1e3 * uncertainty)} mHa.",
    )


def size_consistency():
    data = stored("size_consistency")
    excess = [
        rounded(_mha(pair["energy"], 2 * atom["energy"]))
        for pair, atom in zip(data["N2-apart"], data["N"], strict=True)
    ]
    return table(
        ["Determinants", *(x["n_dets"] for x in data["N"])], [["E(N₂) − 2 E(N) (mHa)", *excess]]
    )
