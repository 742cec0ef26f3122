"""12 of 300 coefficients from 80 measurements, under three priors that the evidence tunes."""

import numpy as np

from samplers import Block, LinearModel, tune
from samplers.potentials import Laplace, Normal, SpikeAndSlab


def main():
    rng = np.random.default_rng(0)
    truth = np.where(rng.permutation(300) < 12, rng.normal(size=300), 0)
    matrix = rng.normal(size=(80, 300)) / np.sqrt(80)
    measurements = Block(Normal(0.01), matrix, matrix @ truth + rng.normal(0, 0.01, 80))
    results = {}
    for name, prior, limits in [
        ("ridge", Normal, (0, None)),
        ("lasso", Laplace, (0, None)),
        ("spike and slab", SpikeAndSlab, (0, 1)),
    ]:
        best, fit = tune(
            lambda value, prior=prior: LinearModel(measurements, Block(prior(value))),
            {"value": 0.1},
            bounds={"value": limits},
        )
        error = np.linalg.norm(fit.mean - truth) / np.linalg.norm(truth)
        results[name] = fit, error
        print(f"{name}, tuned to {best['value']:.3f}:", end=" ")
        print(f"log evidence {fit.log_evidence:.1f}, relative error {error:.3f}")
    return results


if __name__ == "__main__":
    main()
