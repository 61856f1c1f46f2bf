"""The costs of single steps, of sampling, and of AFQMC."""

import math

from experiments.common import stored
from experiments.tables.text import paragraph, rounded, stacked, table, with_error


def steps():
    data = stored("costs")

    def per_pair(key):
        return f"{rounded(data['gradient'][f'{key}_us_per_pair'])} µs"

    kernels = [
        ["Compiled, for CPUs", per_pair("compiled"), per_pair("compiled_rotated")],
        ["Torch", per_pair("torch_only"), per_pair("torch_only_rotated")],
        ["Torch's matrix products alone", per_pair("bare_gemm"), ""],
    ]
    bases = [
        [name, x["orbitals"], f"{rounded(x['seconds'])} s"] for name, x in data["bases"].items()
    ]
    (few, small), (many, large) = data["scaling"].items()
    water, eidos = data["variance"], data["eidos"]
    return stacked(
        paragraph(
            "With 32 projected determinants in double precision, the energy and its gradient take",
            "these times for each pair of determinants:",
        ),
        table(["[Kernel](theory.md#matrix-elements)", "Unrotated", "Spin-rotated"], kernels),
        "A step of L-BFGS takes these times for H₂O, with 8 projected determinants:",
        table(["Basis", "Orbitals", "One step"], bases),
        paragraph(
            f"From {few} to {many} unprojected determinants, a gradient grows from",
            f"{rounded(small['seconds'])} to {rounded(large['seconds'])} s, and the peak",
            f"memory from {small['peak_gib']:.2f} to {large['peak_gib']:.2f} GiB.",
            "For 16 projected determinants of H₂O, the variance costs",
            f"{water['variance'] / water['gradient']:.0f} gradients, and the second-order",
            f"correction {water['second_order'] / water['gradient']:.0f}. With 32 projected",
            f"determinants, EIDOS builds its matrices in {rounded(eidos['build'])} s, and solves",
            f"them in {rounded(eidos['solve'])} s.",
        ),
    )


def sampling():
    data = stored("vmc")
    ours = data["64, two-body"]
    training, own = ours["training"], ours["sampling_to_error_bar"]
    theirs = data["PyQMC, 64, two-body"]["sampling_to_error_bar"]

    def beside_hartree_fock(suffix):
        many, single = data["64" + suffix], data["Hartree-Fock" + suffix]
        error = math.hypot(many["error"], single["error"])
        return with_error(1e3 * (many["energy"] - single["energy"]), 1e3 * error)

    return paragraph(
        "With 64 determinants and a two-body Jastrow factor, this package takes",
        f"{rounded(training)} s to train and {rounded(own)} s to sample. PyQMC takes",
        f"{rounded(theirs)} s to sample them, with a factor that is fitted to ours. With a",
        "three-body factor, going from Hartree-Fock to 64 determinants changes the energy by",
        f"{beside_hartree_fock(', trained too')} mHa if they are trained together with the factor,",
        f"and by {beside_hartree_fock('')} mHa if they are held fixed.",
    )


def afqmc():
    references = stored("afqmc_references")

    def error(name, bohr):
        run = stored(f"afqmc_{bohr}").get(name)
        if run is None:
            return "as RHF"
        return with_error(1e3 * (run["energy"] - references[bohr]), 1e3 * run["error"])

    titles = {"RHF": "RHF", "UHF": "UHF"} | {str(n): f"{n} determinants" for n in (8, 32, 128)}
    rows = [[title, *(error(name, bohr) for bohr in references)] for name, title in titles.items()]
    speed = stored("afqmc_speed")
    ours, theirs = speed["ours"], speed["ipie"]
    gap = max(abs(a - b) for a, b in zip(ours["energies"], theirs["energies"], strict=True))
    return stacked(
        table(["Trial", *(f"{bohr} bohr" for bohr in references)], rows),
        paragraph(
            f"With 128 written-out determinants, a block takes {rounded(ours['seconds'])} s with",
            f"our trial, and {rounded(theirs['seconds'])} s with ipie's own class for them. From",
            f"the same seed, the energies differ by {gap:.0e} Ha.",
        ),
    )
