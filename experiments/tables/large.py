"""Two-minute runs on large systems, and the costs on a cluster."""

from statistics import median

from experiments.common import stored
from experiments.large import BLIND, MAX_TIME, SYSTEMS, UNSEEN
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

FEMOCO_ORBITALS = 76
FEMOCO_ELECTRONS = (58, 55)
FEMOCO_IMAGES = 6  # three angles, and complex conjugation
FEMOCO_SIZES = (256, 1024)
N_GPUS = 8
GPU_FLOPS = 2e13


def _measured():
    data = stored("large")
    return {name: data[name] for name in SYSTEMS if name in data}


def _estimated():
    """The runs that have an estimate, for each system that has any."""
    found = {
        name: [run for run in runs if run["estimate"] is not None]
        for name, runs in _measured().items()
    }
    return {name: runs for name, runs in found.items() if runs}


def _share(runs, activity):
    return span(
        [100 * x["time_spent"].get(activity, 0) / x["seconds"] for x in runs], "{:.0f}".format
    )


def time_spent():
    rows = [
        [
            SYSTEMS[name].title,
            len(runs),
            span([run["seconds"] for run in runs], "{:.0f}".format),
            *(_share(runs, x) for x in ("sector search", "steps", "correction")),
            span([run["n_dets"] for run in runs], str),
            span([run["energy"] for run in runs], lambda x: fixed(x, 4)),
        ]
        for name, runs in _measured().items()
    ]
    header = ["System", "Seeds", "Seconds", "Sector search (%)", "Steps (%)", "Correction (%)"]
    runs = [run for own in _measured().values() for run in own]
    timed = [run["seconds"] for run in runs if run["stopped_by"] == "time"]
    return stacked(
        table([*header, "Determinants", "Variational energy"], rows),
        paragraph(
            f"The {len(timed)} runs that did not reach the accuracy ended at",
            f"{span([100 * x / MAX_TIME for x in timed], '{:.0f}'.format)} % of their time limit.",
            f"The largest peak memory is {max(run['peak_gib'] for run in runs):.1f} GiB.",
        ),
    )


def _judged(names):
    """For each run: its error, its error bar, its variational error, and whether it is covered."""
    for name in names:
        exact, allowance = SYSTEMS[name].reference
        for run in _estimated()[name]:
            error = run["estimate"] - exact
            covers = abs(error) <= run["uncertainty"] + allowance
            yield error, run["uncertainty"], run["energy"] - exact, covers


def with_reference():
    """The systems that have both a reference energy and an estimate."""
    return [name for name in _estimated() if SYSTEMS[name].reference]


def coverage(names):
    verdicts = [covers for *_, covers in _judged(names)]
    return f"{sum(verdicts)} of {len(verdicts)}"


def _median_width(names):
    return rounded(median(error_bar / bound for _, error_bar, bound, _ in _judged(names)))


def error_bars():
    known = with_reference()
    rows = []
    for name in known:
        *columns, _ = zip(*_judged([name]), strict=True)
        cells = [span([1e3 * x for x in values]) for values in columns]
        blind = "fully" if name in UNSEEN else "partly" if name in BLIND else "no"
        rows.append([SYSTEMS[name].title, blind, *cells, coverage([name])])
    header = ["System", "Blind", "Error of the estimate", "Error bar", "Variational error"]
    unknown = [
        f"{with_error(runs[0]['estimate'], runs[0]['uncertainty'])} for {SYSTEMS[name].title}"
        for name, runs in _estimated().items()
        if name not in known
    ]
    without = [
        SYSTEMS[name].title
        for name, runs in _measured().items()
        if any(run["estimate"] is None for run in runs)
    ]
    return stacked(
        paragraph(
            f"The error bar covers the reference energy in {coverage(known)} runs: in",
            f"{coverage(BLIND)} runs of the partly blind systems, and in {coverage(UNSEEN)} of the",
            "fully blind ones. Over the error of the variational energy, the median error bar is",
            f"{_median_width(BLIND)} for the former and {_median_width(UNSEEN)} for the latter.",
            "It is far wider in a run that had no time for the correction of its final state.",
        ),
        table([*header, "Covered"], rows),
        paragraph(
            "For the other systems we have no reference energy that we could check. The estimates",
            f"of their first seeds are {listing(unknown)}.",
            f"Some or all runs had no time for any correction in: {'; '.join(without)}.",
        ),
    )


def hour():
    ours, theirs = stored("hour_nosd_torch"), stored("hour_block2")["curve"]
    seconds, energy, dimension = theirs[-1]
    passed = next(time for time, own in ours["curve"] if own < energy)
    return paragraph(
        f"After {ours['seconds']:.0f} s, our variational energy is {fixed(ours['energy'], 4)},",
        f"with {ours['n_dets']} determinants and {ours['peak_gib']:.1f} GiB. The estimate is",
        f"{with_error(ours['estimate'], ours['uncertainty'])}. After {seconds} s, block2 has",
        f"{fixed(energy, 4)} with the bond dimension {dimension}. That is",
        f"{1e3 * (energy - ours['energy']):.0f} mHa higher, and our run was below it within",
        f"{passed} s.",
    )


def cluster_costs():
    data = stored("cluster_costs")
    rows = [
        [
            size,
            f"{rounded(x['step'])} s",
            *(f"{x[key] / x['step']:.0f} steps" for key in ("rdm2", "second_order")),
            f"{rounded(x['export'])} s",
        ]
        for size, x in data["sizes"].items()
    ]
    return stacked(
        table(["Determinants", "One step", "`rdm2`", "`second_order`", "A default export"], rows),
        paragraph(
            "With 32 determinants under the spin filter, a gradient in single precision takes",
            f"{rounded(1e6 * data['pair'])} µs for each pair, the transformation of the integrals",
            f"for each bra included. That is {rounded(data['pair'] / data['gemm'])} times the",
            "pair's bare matrix product.",
        ),
    )


def femoco():
    """The model of docs/performance.md, with the torch kernel's measured overhead."""
    rates = stored("costs")["gradient"]
    overhead = rates["torch_only_rotated_us_per_pair"] / rates["bare_gemm_us_per_pair"]
    excitations = sum(n * (FEMOCO_ORBITALS - n) for n in FEMOCO_ELECTRONS)
    pair = overhead * 8 * excitations**2 / (N_GPUS * GPU_FLOPS)
    steps = [f"{rounded(n**2 * FEMOCO_IMAGES * pair)} s with {n}" for n in FEMOCO_SIZES]
    return paragraph(
        f"FeMoco, with {sum(FEMOCO_ELECTRONS)} electrons in {FEMOCO_ORBITALS} orbitals, has",
        f"$X = {excitations}$. Assume {FEMOCO_IMAGES} spin-rotated images, as for the [4Fe-4S]",
        f"cluster, and {N_GPUS} GPUs that each reach {GPU_FLOPS / 1e12:.0f} Tflop/s. For such",
        f"kets, the factor that we measured on the CPU is {rounded(overhead)} in place of 3.",
        f"In this model, a step would take {listing(steps)} determinants.",
        "The model does not say how many determinants",
        "FeMoco needs.",
    )
