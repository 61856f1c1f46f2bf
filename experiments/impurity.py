"""A long default run on the four-impurity Anderson model, whose state is kept to be checked.

python -m experiments.impurity FCIDUMP
python experiments/check_singlet.py FCIDUMP experiments/results/impurity.npz
"""

import argparse

import numpy as np

import nosd_torch as nosd
from experiments.systems import RESULTS

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("fcidump", help="see docs/performance.md")
    parser.add_argument("--max-time", type=float, default=240)
    args = parser.parse_args()
    result = nosd.solve(nosd.Hamiltonian.from_fcidump(args.fcidump), max_time=args.max_time)
    print(result.summary())
    assert result.sector == "S=0, real", "the checker knows this projection only"
    coeffs, up, down = (p.detach().numpy().astype(np.complex64) for p in result.state.parameters())
    np.savez(RESULTS / "impurity.npz", coeffs=coeffs, up=up, down=down)
