"""The standard normal beyond a cut. Several closed forms are made of such pieces."""

import math

from numba import njit

LOG_ROOT_TAU = math.log(2 * math.pi) / 2


@njit(error_model="numpy")
def beyond(cut: float) -> tuple[float, float, float]:
    """For z > cut: its log probability, the mean of z - cut, and the variance of z.

    Far out, the usual formulas subtract nearly equal numbers. Laplace's continued fraction for the
    tail gives those differences directly.
    """
    if cut < 5:
        tail = math.erfc(cut / math.sqrt(2)) / 2
        hazard = math.exp(-cut * cut / 2 - LOG_ROOT_TAU) / tail
        return math.log(tail), hazard - cut, 1 - hazard * (hazard - cut)
    rest = 0.0
    for k in range(40, 1, -1):
        rest = k / (cut + rest)
    excess = 1 / (cut + rest)
    return -cut * cut / 2 - LOG_ROOT_TAU - math.log(cut + excess), excess, excess * (rest - excess)


@njit(error_model="numpy")
def decaying(mean: float, variance: float, rate: float) -> tuple[float, float, float]:
    """log Z, mean and variance of exp(-rate r) N(r | mean, variance) on r > 0."""
    sd = math.sqrt(variance)
    cut = rate * sd - mean / sd
    log_tail, excess, spread = beyond(cut)
    if cut < 5:
        log_z = log_tail + rate * (rate * variance / 2 - mean)
    else:
        log_z = -mean * mean / (2 * variance) - LOG_ROOT_TAU - math.log(cut + excess)
    return log_z, sd * excess, variance * spread
