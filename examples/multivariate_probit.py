"""Two binary outcomes whose latent utilities are correlated.

The variables are both outcomes' coefficients and every utility. Each outcome is a step function of
its utility, and the second utility is Gaussian given the first. The evidence picks the correlation.
"""

import numpy as np
from scipy import sparse

from samplers import Block, LinearModel, tune
from samplers.potentials import Heaviside, Normal


def bivariate_probit(design, y, correlation):
    (n, p), identity = design.shape, sparse.eye_array(2 * len(design) + 2 * design.shape[1]).tocsr()
    coefficients, utilities = identity[: 2 * p], identity[2 * p :]
    noise = utilities - sparse.block_diag([design, design]) @ coefficients
    return LinearModel(
        Block(Heaviside(), utilities, y.T.ravel()),
        [
            Block(Normal(1), noise[:n]),
            Block(Normal(np.sqrt(1 - correlation**2)), noise[n:] - correlation * noise[:n]),
            Block(Normal(3), coefficients),
        ],
    )


def main():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(150), rng.normal(size=150)])
    truth = np.array([[0.3, -0.5], [1.0, 0.8]])
    y = design @ truth + rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 150) > 0
    best, fit = tune(
        lambda correlation: bivariate_probit(design, y, correlation),
        {"correlation": 0.0},
        bounds={"correlation": (-1, 1)},
    )
    print(f"correlation {best['correlation']:.2f}; truly 0.60")
    for mean, sd, value in zip(fit.mean, fit.sd, truth.T.ravel(), strict=False):
        print(f"coefficient {mean:.2f} +- {sd:.2f}; truly {value:.2f}")
    return design, y, best["correlation"], fit


if __name__ == "__main__":
    main()
