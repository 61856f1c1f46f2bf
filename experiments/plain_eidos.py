"""The paper's central claim: EIDOS without projection, grown from 64, is chemically accurate.

    python -m experiments.plain_eidos [LiF] [BH3] [H2O]

The first 64 determinants are random. Each size keeps those before it, as in the paper, and is left
once the pace of its last steps would not reach the accuracy in as many steps again as it has had.
"""

import sys
import time

import torch

import nosd_torch as nosd
from experiments.common import PAPER_SETTING, save, stored
from experiments.systems import CHEMICAL_ACCURACY, RESULTS, mean_field, reference

SIZES = [64, 128, 192, 256, 384, 512, 768]
STRETCH = 30  # steps between two looks at the progress
SECONDS = 90 * 60


def grow(name):
    ham = nosd.Hamiltonian.from_pyscf(mean_field(name))
    exact = reference(name)[0]
    options = PAPER_SETTING | {"target": exact + CHEMICAL_ACCURACY, "steps": STRETCH}
    result = None
    points = []
    begun = time.monotonic()
    for size in SIZES:
        steps = 0
        hopeful = True
        while hopeful:
            left = max(0, SECONDS - (time.monotonic() - begun))
            before = result
            result = nosd.solve(ham, size, start=result, max_time=left, **options)
            steps += result.steps
            pace = (before.energy - result.energy) / STRETCH if steps > STRETCH else 1
            hopeful = (
                result.stopped_by == "steps" and result.energy - pace * steps < options["target"]
            )
        points.append(
            {
                "n_dets": size,
                "steps": steps,
                "mha": round(1e3 * (result.energy - exact), 3),
                "spin_square": round(result.spin_square, 4),
                "seconds": round(time.monotonic() - begun),
                "threads": torch.get_num_threads(),
            }
        )
        print(name, points[-1], flush=True)
        if result.stopped_by in ("target", "time"):
            break
    return points


if __name__ == "__main__":
    for name in sys.argv[1:] or ["LiF", "BH3", "H2O"]:
        points = grow(name)
        save(RESULTS, "plain_eidos", stored("plain_eidos") | {name: points})
