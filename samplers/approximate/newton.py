"""The Laplace approximation of a regression, by Newton's method."""

import numpy as np
from scipy.linalg import block_diag

from combine.arrays import Array
from combine.gaussian import Gaussian
from samplers.models.priors import RegressionPrior
from samplers.potentials import Potential

_MOST_STEPS = 100


def regression_laplace(
    potential: Potential, design: Array, y: Array, offset: Array, prior: RegressionPrior
) -> Gaussian:
    """A Gaussian over the coefficients and the logs of the potential's scales.

    The scales come from the residuals, not from the joint mode, which lies at zero noise when a
    shard has no more rows than coefficients.
    """
    count = len(potential.scale_names)
    scales, log_sds = np.full(count, 1 / prior.scale_rate), np.ones(count)
    coefficients = _newton(potential, design, y, offset, prior, scales)
    if count == 0:
        return coefficients
    sizes = np.linalg.norm(design, axis=0)
    rank = int(np.linalg.matrix_rank(design / np.where(sizes > 0, sizes, 1)))
    for _ in range(20):
        estimate = potential.estimate_scales(design @ coefficients.mean + offset, y, rank)
        if estimate is None:
            break
        previous, (scales, log_sds) = scales, estimate
        coefficients = _newton(potential, design, y, offset, prior, scales)
        if np.all(np.abs(np.log(scales / previous)) < log_sds):
            break
    return Gaussian(
        np.concatenate([coefficients.mean, np.log(scales)]),
        block_diag(coefficients.root, np.diag(log_sds)),
    )


def _newton(
    potential: Potential,
    design: Array,
    y: Array,
    offset: Array,
    prior: RegressionPrior,
    scales: Array,
) -> Gaussian:
    """The mode in the coefficients, and the curvature there. The log posterior is concave."""

    def height(beta: Array) -> float:
        likelihood = potential.total((design @ beta + offset)[None], y, scales[None])[0]
        return float(likelihood + prior.log_density_and_gradient(beta[None])[0][0])

    def quadratic_model(eta: Array) -> Gaussian:
        """The posterior if each row's log likelihood were its Taylor expansion about eta."""
        slopes = eta[None].copy()
        potential.total_and_slopes(slopes, y, scales[None])
        roots = np.sqrt(np.maximum(potential.curvature(eta, y, scales), 1e-12 * np.abs(slopes[0])))
        pulls = np.divide(slopes[0], roots, out=np.zeros(len(y)), where=roots > 0)
        return Gaussian.least_squares(
            np.vstack([roots[:, None] * design, prior.standardiser]),
            np.concatenate([roots * (eta - offset) + pulls, prior.standardiser @ prior.mean]),
        )

    model = quadratic_model(potential.rough_predictor(y))
    beta = max(model.mean, prior.mean, key=height)
    for _ in range(_MOST_STEPS):
        model = quadratic_model(design @ beta + offset)
        if np.linalg.norm(model.whiten(beta)) < 1e-2:
            return model
        start = height(beta)
        trials = (beta + 0.5**halvings * (model.mean - beta) for halvings in range(40))
        better = next((trial for trial in trials if height(trial) > start), None)
        if better is None:
            break
        beta = better
    return Gaussian(beta, model.root)
