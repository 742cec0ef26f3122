"""Logistic regression under a flat prior, as in Belzile's lecture on EP.

First the algorithm in a dozen lines, then the same by `glm_ep`. The lecture misprints two steps:
the site's precision is 1/variance - 1/v, and u is the mean of the cavity.
"""

import numpy as np
from scipy.special import expit

from samplers import Block, LinearModel, glm_ep
from samplers.potentials import Logit


def by_hand(design, y, sweeps=20):
    shifts, precisions = np.zeros(len(y)), np.full(len(y), 0.25)
    for _ in range(sweeps):
        for i, x in enumerate(design):
            shifts[i] = precisions[i] = 0  # leave this row's site out: the cavity
            cov = np.linalg.inv((design.T * precisions) @ design)
            u, v = x @ cov @ (design.T @ shifts), x @ cov @ x
            z = u + np.sqrt(v) * np.linspace(-8, 8, 201)
            tilted = expit((2 * y[i] - 1) * z) * np.exp(-((z - u) ** 2) / (2 * v))
            mean = np.average(z, weights=tilted)
            variance = np.average((z - mean) ** 2, weights=tilted)
            shifts[i], precisions[i] = mean / variance - u / v, 1 / variance - 1 / v
    cov = np.linalg.inv((design.T * precisions) @ design)
    return cov @ (design.T @ shifts), np.sqrt(np.diag(cov))


def main():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(60), rng.normal(size=60)])
    y = rng.random(60) < expit(design @ [-0.5, 1.5])
    plain, fit = by_hand(design, y), glm_ep(LinearModel(Block(Logit(), design, y)))
    print("by hand:", *plain)
    print("glm_ep: ", fit.mean, fit.sd)
    return plain, fit


if __name__ == "__main__":
    main()
