"""How far an estimate is from the truth."""

import numpy as np

from combine.arrays import Array


def relative_mse(mean: Array, true_mean: Array, true_sd: Array, draws: int) -> float:
    """The squared error of a mean, over that expected of `draws` independent posterior draws."""
    return float(draws * np.square(mean - true_mean).sum() / np.square(true_sd).sum())


def worst_error(mean: Array, true_mean: Array, true_sd: Array) -> float:
    """The largest error of any parameter's mean, in posterior sds."""
    return float(np.abs((mean - true_mean) / true_sd).max())
