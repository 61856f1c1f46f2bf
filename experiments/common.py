"""What the experiments share: presets, resumable runs, data files and the look of the figures."""

import argparse
import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import nosd_torch as nosd
from experiments.systems import CHEMICAL_ACCURACY, RESULTS, mean_field, reference

PAPER_SETTING = {"optimizer": "eidos", "symmetry": "none", "init": "random"}
PAPER_SIZES = [16, 32, 64, 128, 256, 512, 768]


class Experiment:
    """Runs lie in runs/<preset>, where experiments share them. Only `laptop` writes to results/."""

    def __init__(self, name, description):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument(
            "--preset",
            choices=["quick", "laptop", "paper"],
            default="laptop",
            help="paper is for a GPU, and has not been run",
        )
        parser.add_argument("--device", help="default: cuda for paper, otherwise cpu")
        args = parser.parse_args()
        self.name = name
        self.preset = args.preset
        self.runs = Path("runs", args.preset)
        self.device = args.device or self.choose("cpu", "cpu", "cuda")
        self.basis = self.choose("sto-3g", "cc-pvdz", "cc-pvdz")
        self.folder = RESULTS if self.preset == "laptop" else self.runs

    def choose(self, quick, laptop, paper):
        """The value that belongs to the chosen preset."""
        return {"quick": quick, "laptop": laptop, "paper": paper}[self.preset]

    def system(self, name, **options):
        """The mean field and its Hamiltonian."""
        mf = mean_field(name, self.basis, **options)
        return mf, nosd.Hamiltonian.from_pyscf(mf)

    def reference(self, name):
        """The near-exact energy with its uncertainty.

        In the quick preset's basis, that is full CI.
        """
        if self.preset != "quick":
            return reference(name)
        from pyscf import fci

        return fci.FCI(mean_field(name, self.basis)).kernel()[0], 0.0

    def solve(self, label, ham, n_dets, steps=150, **options):
        """Run the steps that the stored run of this label and size still lacks."""
        out = self.runs / f"{label}-{n_dets}"
        steps = self.choose(5, steps, 2000)
        options = {"symmetry": "point,flip,conjugation"} | options  # the same at every size
        if self.preset == "paper":
            options = {k: v for k, v in options.items() if k != "irrep"} | PAPER_SETTING
        previous = nosd.load(out) if (out / "state.pt").exists() else None
        if previous and (previous.steps >= steps or previous.stopped_by == "converged"):
            return previous
        result = nosd.solve(
            ham,
            n_dets,
            steps=steps - (previous.steps if previous else 0),
            out=out,
            resume=previous is not None,
            device=self.device,
            **options,
        )
        print(f"{out.name}: {result.energy:.6f} Ha in {result.seconds:.0f} s", flush=True)
        return result

    def save(self, data, figure):
        save(self.folder, self.name, data, figure)


def point(result):
    """A run's numbers, with the determinants counted as optimised and as written out."""
    psi = result.state
    return {
        "n_dets": psi.n_dets,
        "n_written_out": psi.n_dets * psi.n_images,
        "energy": result.energy,
        "spin_square": result.spin_square,
        "steps": result.steps,
    }


def peak_gib():
    """This process's peak memory, on Linux. Unlike getrusage, it leaves out the parent's."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 2**20


def column(points, key):
    return [p[key] for p in points]


def millihartree(points, exact):
    return [1e3 * (p["energy"] - exact) for p in points]


def panels(count, rows=1):
    matplotlib.rcParams.update(
        {"font.size": 10, "legend.fontsize": 8.5, "axes.grid": True, "grid.alpha": 0.25}
    )
    figure = Figure(figsize=(max(7.5, 4.6 * count), 4 * rows), layout="constrained")
    return figure, figure.subplots(rows, count)


def error_axes(axes, xlabel, ylabel="Error (mHa)", xscale="log", yscale="log"):
    """Label the axes, shade the band of chemical accuracy, and add the legend."""
    axes.set(xlabel=xlabel, ylabel=ylabel, xscale=xscale, yscale=yscale)
    low, high = axes.get_ylim()
    axes.axhspan(0, 1e3 * CHEMICAL_ACCURACY, color="0.88", zorder=0, label="chemical accuracy")
    axes.set_ylim(min(low, 1.0), max(high, 2.0))
    axes.legend()


def stored(name):
    """What an experiment has stored in results/, or nothing if it has not been run."""
    path = RESULTS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def with_run(runs, run):
    """The runs of one case in the order of their seeds, with `run` in place of its seed's."""
    others = [x for x in runs if x["seed"] != run["seed"]]
    return sorted([*others, run], key=lambda x: x["seed"])


def in_own_process(function, *arguments):
    """Call a function in a fresh process, so that its time and peak memory are its own."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def benchmark_parser(description, systems):
    """The options that choose which part of a benchmark is measured again."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--systems",
        nargs="*",
        choices=systems,
        default=list(systems),
        help="default: all; the others keep their stored results",
    )
    parser.add_argument(
        "--seeds", nargs="+", type=int, default=[0, 1, 2], metavar="SEED", help="default: 0 1 2"
    )
    return parser


def save(folder, name, data, figure=None):
    """Write an experiment's data as JSON, and its figure if it has one."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.json").write_text(
        json.dumps(data, separators=(",", ":")).replace("},", "},\n") + "\n"
    )
    if figure is not None:
        for axes in figure.axes:
            low, high = axes.get_xlim()
            if axes.get_xscale() == "log" and high < 50 * low:  # too narrow for decades alone
                axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
                axes.tick_params(axis="x", which="minor", labelbottom=False)
        figure.savefig(folder / f"{name}.png", dpi=110)
