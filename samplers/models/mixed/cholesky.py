"""A covariance matrix's Cholesky factor, and unbounded coordinates for it.

Row i of the factor is sd_i times a vector of unit length. That vector is built from the left: its
entry j is a partial correlation r_ij times the length that the earlier entries have left, and the
diagonal takes what remains. Any positive sds and any r in (-1, 1) give a valid covariance, so
log sd and atanh r are free to be any numbers. A posterior is closer to Gaussian in these than in
the factor's own entries.

Throughout, `roots` are (n, q, q) factors, and `free` are (n, q (q + 1) / 2) coordinates in the
order of the lower triangle, column by column: log sds on the diagonal, and atanh r below it.
"""

import numpy as np

from combine.core.arrays import Array
from combine.result.effects import lower_triangle

# An sd of exp(100) can be squared, and multiplied by another variance, without overflow.
_LARGEST_LOG_SD = 100
# By here tanh has rounded to 1. Stopping keeps the factor's diagonal from underflowing to zero.
_LARGEST_ATANH = 20


def elements(roots: Array) -> Array:
    """The lower triangle of each covariance, root root', column by column."""
    rows, columns = lower_triangle(roots.shape[1])
    return (roots[:, rows] * roots[:, columns]).sum(axis=2)


def roots_at(free: Array, q: int) -> tuple[Array, Array]:
    """The factors, and the log Jacobian of the covariance in the coordinates, up to a constant."""
    roots = np.zeros((len(free), q, q))
    log_jacobian = np.zeros(len(free))
    length_left = np.ones((len(free), q))  # of each row's unit vector
    for value, i, j in zip(free.T, *lower_triangle(q), strict=True):
        if i == j:  # the last entry of row i, since the columns come in order
            sd = np.exp(np.clip(value, -_LARGEST_LOG_SD, _LARGEST_LOG_SD))
            roots[:, i, i] = length_left[:, i]
            roots[:, i] *= sd[:, None]
            log_jacobian += (q + 1) * value
        else:
            # This is sqrt(1 - r^2), without its cancellation when r is near 1.
            shrinkage = 1 / np.cosh(np.clip(value, -_LARGEST_ATANH, _LARGEST_ATANH))
            roots[:, i, j] = length_left[:, i] * np.tanh(value)
            length_left[:, i] *= shrinkage
            log_jacobian += (q - j) * np.log(shrinkage)
    return roots, log_jacobian


def free_at(roots: Array) -> Array:
    """The inverse of `roots_at`."""
    squares_from_right = np.cumsum(np.square(roots[..., ::-1]), axis=2)
    lengths = np.sqrt(squares_from_right[..., ::-1])  # [:, i, j] is that of row i from column j on
    coordinates = []
    for i, j in zip(*lower_triangle(roots.shape[1]), strict=True):
        if i == j:
            coordinates.append(np.log(lengths[:, i, 0]))
        else:  # atanh(r) = asinh(r / sqrt(1 - r^2))
            coordinates.append(np.arcsinh(roots[:, i, j] / lengths[:, i, j + 1]))
    return np.column_stack(coordinates)


def triangular(factors: Array) -> Array:
    """The Cholesky factors with the same covariances as any (n, q, q) `factors`, by QR."""
    lower = np.matrix_transpose(np.linalg.qr(factors.mT, mode="r"))
    signs = np.where(np.einsum("nii->ni", lower) < 0, -1.0, 1.0)
    return lower * signs[:, None]
