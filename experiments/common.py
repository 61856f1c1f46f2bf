"""What the experiments share: presets, resumable runs, data files and the look of the figures."""

import argparse
import json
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
        self.name, self.preset, self.runs = name, args.preset, Path("runs", args.preset)
        self.device = args.device or self.choose("cpu", "cpu", "cuda")
        self.basis = self.choose("sto-3g", "cc-pvdz", "cc-pvdz")
        self.folder = RESULTS if self.preset == "laptop" else self.runs

    def choose(self, quick, laptop, paper):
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
        out, steps = self.runs / f"{label}-{n_dets}", self.choose(5, steps, 2000)
        options = {"symmetry": "point,flip,conjugation"} | options  # one form at every size
        if self.preset == "paper":
            options = {k: v for k, v in options.items() if k != "irrep"} | PAPER_SETTING
        stored = nosd.load(out) if (out / "state.pt").exists() else None
        if stored and (stored.steps >= steps or stored.stopped_by == "converged"):
            return stored
        result = nosd.solve(
            ham,
            n_dets,
            steps=steps - (stored.steps if stored else 0),
            out=out,
            resume=stored is not None,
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


def panels(count):
    matplotlib.rcParams.update(
        {"font.size": 10, "legend.fontsize": 8.5, "axes.grid": True, "grid.alpha": 0.25}
    )
    figure = Figure(figsize=(max(7.5, 4.6 * count), 4), layout="constrained")
    return figure, figure.subplots(1, count)


def error_axes(axes, xlabel, ylabel="Error (mHa)", xscale="log", yscale="log"):
    """Label the axes, shade the band of chemical accuracy, and add the legend."""
    axes.set(xlabel=xlabel, ylabel=ylabel, xscale=xscale, yscale=yscale)
    low, high = axes.get_ylim()
    axes.axhspan(0, 1e3 * CHEMICAL_ACCURACY, color="0.88", zorder=0, label="chemical accuracy")
    axes.set_ylim(min(low, 1.0), max(high, 2.0))
    axes.legend()


def save(folder, name, data, figure=None):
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
