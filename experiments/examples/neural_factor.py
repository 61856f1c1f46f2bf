"""Train a neural factor on a small sum for a Hubbard chain, by VMC in occupation space."""

import nosd_torch as nosd
from nosd_torch import vmc


def main(sites=6, n_dets=2, walkers=1000, steps=100, samples=50):
    ham = nosd.Hamiltonian.hubbard(sites, 4.0, periodic=False)
    result = nosd.solve(ham, n_dets, symmetry="none")
    print(f"The sum alone: {result.energy:.4f}")

    sampler = vmc.Sampler(vmc.NeuralFactor(result.state), ham, walkers=walkers)
    vmc.train(sampler, steps=steps, log_dir="runs/neural_factor")
    trained = vmc.estimate(sampler, samples)
    print("With the factor:", trained)
    return trained


if __name__ == "__main__":
    main()
