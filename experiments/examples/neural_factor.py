"""Train a neural factor on a small sum by VMC in occupation space."""

import nosd_torch as nosd
from nosd_torch import vmc

ham = nosd.Hamiltonian.hubbard(6, 4.0, periodic=False)
result = nosd.solve(ham, 2, symmetry="none")
sampler = vmc.Sampler(vmc.NeuralFactor(result.state), ham, walkers=1000)
vmc.train(sampler, steps=100, log_dir="runs/neural_factor")
print(f"The sum alone: {result.energy:.4f}")
print("With the factor:", vmc.estimate(sampler, 50))
