"""A long default run on the four-impurity Anderson model, whose state is kept to be checked.

    python -m experiments.impurity FCIDUMP
    python experiments/check_singlet.py FCIDUMP experiments/results/impurity.npz

The energy that is stored is that of the state in the file, after its rounding to single precision.
"""

import argparse

import numpy as np
import torch

import nosd_torch as nosd
from experiments.common import save
from experiments.systems import RESULTS

STATE = RESULTS / "impurity.npz"
PARAMETERS = ("coeffs", "up", "down")
ROUNDING = 1e-6  # hartree


def search(ham, max_time):
    result = nosd.solve(ham, max_time=max_time)
    print(result.summary())
    arrays = [p.detach().numpy().astype(np.complex64) for p in result.state.parameters()]
    found = dict(zip(PARAMETERS, arrays, strict=True))
    if abs(evaluate(ham, found)["energy"] - result.energy) > ROUNDING:
        raise RuntimeError("The run chose another projection than the one that the checker knows.")
    np.savez(STATE, **found)


@torch.no_grad()
def evaluate(ham, arrays):
    """The energy of the real part of the singlet projection of these determinants."""
    psi = nosd.SlaterSum.from_reference(ham, len(arrays["coeffs"]), symmetry="spin,conjugation")
    for parameter, name in zip(psi.parameters(), PARAMETERS, strict=True):
        parameter.copy_(torch.from_numpy(arrays[name]))
    return {"n_dets": psi.n_dets, "energy": nosd.energy(psi, ham).item()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("fcidump", help="see docs/performance.md")
    parser.add_argument("--max-time", type=float, default=240)
    parser.add_argument("--stored", action="store_true", help="only evaluate the stored state")
    args = parser.parse_args()
    ham = nosd.Hamiltonian.from_fcidump(args.fcidump)
    if not args.stored:
        search(ham, args.max_time)
    data = evaluate(ham, np.load(STATE))
    print(data)
    save(RESULTS, "impurity", data)


if __name__ == "__main__":
    main()
