"""The costs of single steps, of sampling, and of AFQMC."""

import re

from experiments.common import stored
from experiments.tables.text import paragraph, rounded, stacked, table, with_error


def gradient():
    data = stored("costs")

    def per_pair(key):
        return f"{rounded(data['gradient'][f'{key}_us_per_pair'])} µs"

    rows = [
        ["The compiled CPU kernel", per_pair("compiled"), per_pair("compiled_rotated")],
        ["The torch kernel", per_pair("torch_only"), per_pair("torch_only_rotated")],
        ["The torch kernel's matrix products alone", per_pair("bare_gemm"), ""],
    ]
    (few, small), (many, large) = data["scaling"].items()
    water = data["variance"]
    return stacked(
        table(["Kernel", "For each pair", "With a spin-rotated ket"], rows),
        paragraph(
            f"From {few} to {many} unprojected determinants, the time of a gradient grows from",
            f"{rounded(small['seconds'])} to {rounded(large['seconds'])} s, and the peak",
            f"memory from {small['peak_gib']:.2f} to {large['peak_gib']:.2f} GiB.",
            "For 16 projected determinants of H₂O, the variance costs as much as",
            f"{water['variance'] / water['gradient']:.0f} gradients, and the second-order",
            "correction",
            f"as much as {water['second_order'] / water['gradient']:.0f}. With that",
            f"correction, the peak memory is {water['second_order_gib']['16']:.2f} GiB, or",
            f"{water['second_order_gib']['64']:.2f} GiB for 64 determinants.",
        ),
    )


def bases():
    def title(name):
        name = re.sub(r"pv(.)z", lambda match: f"pV{match[1].upper()}Z", name)
        return name.replace("H2O", "H₂O").replace("/", ", ")

    rows = [
        [title(name), x["orbitals"], f"{rounded(x['seconds'])} s"]
        for name, x in stored("costs")["bases"].items()
    ]
    return table(["System", "Orbitals", "One step"], rows)


def eidos():
    titles = {
        "32 auto": "32, projected",
        "32 none": "32, unprojected",
        "128 none": "128, unprojected",
    }
    rows = [
        [
            titles[name],
            *(f"{rounded(x[key])} s" for key in ("build", "bare_gemm", "solve")),
            f"{x['peak_gib']:.2f} GiB",
        ]
        for name, x in stored("costs")["eidos"].items()
    ]
    header = ["Determinants", "Building the matrices", "Matrix products alone", "Eigensolver"]
    return table([*header, "Peak memory"], rows)


def reader():
    data = stored("costs")["reader"]
    return paragraph(
        f"Reading a dense FCIDUMP of 100 orbitals takes {rounded(data['ours'])} s, where PySCF's",
        f"reader takes {rounded(data['pyscf'])} s.",
    )


def _sampling_seconds(row):
    return row["sampling_to_error_bar"]


def pyqmc():
    data = stored("vmc")
    ours = data["64, two-body"]
    theirs = _sampling_seconds(data["PyQMC, 64, two-body"])
    return paragraph(
        "With 64 written-out determinants and a two-body Jastrow factor, this package takes",
        f"{rounded(ours['training'])} s to train and {rounded(_sampling_seconds(ours))} s",
        f"to sample. PyQMC takes {rounded(theirs)} s to sample the same determinants, which is",
        f"{rounded(theirs / (ours['training'] + _sampling_seconds(ours)))} times our total. Its",
        "Jastrow factor is fitted to ours, and no training is counted for it.",
    )


def jastrow():
    data = stored("vmc")
    rows = []
    for name in ("Hartree-Fock", "16", "64"):
        for trained, x in (("no", data[name]), ("yes", data[f"{name}, trained too"])):
            rows.append(
                [
                    name,
                    trained,
                    with_error(x["energy"], x["error"]),
                    f"{x['variance']:.2f}",
                    f"{rounded(x['training'])} s",
                    f"{rounded(_sampling_seconds(x))} s",
                ]
            )

    def above_hartree_fock(suffix):
        ours, single = data["64" + suffix], data["Hartree-Fock" + suffix]
        error = (ours["error"] ** 2 + single["error"] ** 2) ** 0.5
        return with_error(1e3 * (ours["energy"] - single["energy"]), 1e3 * error)

    header = [
        "Determinants",
        "Trained too",
        "Energy (Ha)",
        "Variance (Ha²)",
        "Training",
        "Sampling",
    ]
    return stacked(
        table(header, rows),
        paragraph(
            "Going from the Hartree-Fock determinant to 64 of ours changes the energy by",
            f"{above_hartree_fock(', trained too')} mHa if the determinants are trained together",
            f"with the factor, and by {above_hartree_fock('')} mHa if they are held fixed.",
        ),
    )


def occupations():
    data = stored("costs")["sampling"]
    return paragraph(
        "In occupation space, 4 projected determinants of H₂O in cc-pVDZ give",
        f"{round(data['occupation_amplitudes'], -3)} amplitudes or",
        f"{round(data['occupation_local_energies'], -2)} local energies per second, in batches of",
        "500 (`python -m experiments.costs sampling`).",
    )


def afqmc_speed():
    data = stored("afqmc_speed")
    ours, theirs = data["ours"], data["ipie"]
    gap = max(abs(a - b) for a, b in zip(ours["energies"], theirs["energies"], strict=True))
    return paragraph(
        "For N₂ with 128 written-out determinants and 100 walkers, one block of AFQMC steps takes",
        f"{rounded(ours['seconds'])} s with our trial wavefunction, and",
        f"{rounded(theirs['seconds'])} s",
        "with ipie's own class for non-orthogonal determinants. From the same seed, the energies",
        f"differ by {gap:.0e} Ha.",
    )


def afqmc():
    references = stored("afqmc_references")

    def error(name, bohr):
        run = stored(f"afqmc_{bohr}").get(name)
        if run is None:
            return "the same as RHF"
        return with_error(1e3 * (run["energy"] - references[bohr]), 1e3 * run["error"])

    titles = {"RHF": "RHF", "UHF": "UHF"} | {
        str(n): f"Ours, {n} determinants" for n in (8, 32, 128)
    }
    rows = [[title, *(error(name, bohr) for bohr in references)] for name, title in titles.items()]
    return table(["Trial wavefunction", *(f"{bohr} bohr" for bohr in references)], rows)
