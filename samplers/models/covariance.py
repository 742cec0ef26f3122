"""The covariance of a group's effects: its inverse-Wishart form, and its unbounded coordinates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from combine.arrays import Array
from combine.effects import lower_triangle
from combine.errors import InputError


@dataclass(frozen=True, eq=False)
class InverseWishart:
    scale: Array
    df: float

    @classmethod
    def checked(cls, q: int, scale: Any, df: Any) -> "InverseWishart":
        """By default IW(I, q + 2), whose mean is I. `scale` may be a number or a diagonal."""
        try:
            matrix = np.array(1.0 if scale is None else scale, dtype=float)
            matrix = matrix if matrix.ndim == 2 else np.diag(np.broadcast_to(matrix, q))
            symmetric = matrix.shape == (q, q) and np.allclose(matrix, matrix.T, 1e-9, 0)
            if not (symmetric and np.isfinite(np.linalg.cholesky(matrix)).all()):
                raise ValueError
        except (TypeError, ValueError) as error:
            raise InputError(
                f"covariance_scale must be a positive number, {q} of them, or a positive definite "
                f"{q} x {q} matrix, not {scale!r}."
            ) from error
        df = q + 2 if df is None else df
        if not (isinstance(df, int | float | np.number) and q - 1 < df < np.inf):
            raise InputError(f"covariance_df must be a number above {q - 1}, not {df!r}.")
        return cls(matrix, float(df))

    @property
    def description(self) -> str:
        if np.array_equal(self.scale, np.eye(len(self.scale))):
            return f"IW(I, {self.df:g})"
        rows = "; ".join(" ".join(f"{value:.3g}" for value in row) for row in self.scale)
        return f"IW([{rows}], {self.df:g})"

    @property
    def mean(self) -> Array:
        return self.scale / (self.df - len(self.scale) - 1)

    def log_density(self, roots: Array) -> Array:
        """Up to a constant, at (n, q, q) Cholesky factors."""
        whitened = np.linalg.solve(roots, np.linalg.cholesky(self.scale))
        log_volume = np.log(np.einsum("nii->ni", roots)).sum(axis=1)
        return -(self.df + len(self.scale) + 1) * log_volume - np.square(whitened).sum((1, 2)) / 2

    def sample_roots(self, n: int, rng: np.random.Generator) -> Array:
        """Cholesky factors of n draws, by Bartlett's decomposition with stratified elements."""
        from scipy.special import gammaincinv, ndtri

        q = len(self.scale)
        factors = np.zeros((n, q, q))
        for i, j in zip(*lower_triangle(q), strict=True):
            strata, freedom = (rng.permutation(n) + 0.5) / n, self.df - q + 1 + i
            factors[:, i, j] = (
                np.sqrt(2 * gammaincinv(freedom / 2, strata)) if i == j else ndtri(strata)
            )
        return np.linalg.cholesky(self.scale) @ np.tril(np.linalg.inv(factors))


def elements(roots: Array) -> Array:
    """The lower triangle of each root root', column by column."""
    rows, columns = lower_triangle(roots.shape[1])
    return (roots[:, rows] * roots[:, columns]).sum(axis=2)


def roots_at(free: Array, q: int) -> tuple[Array, Array]:
    """Cholesky factors, and the log Jacobian of the covariance up to a constant.

    In the order of `elements`, `free` holds log sds on the diagonal and the atanh of partial
    correlations below it. A posterior is closer to Gaussian in these than in the factor's entries.
    """
    roots, log_jacobian = np.zeros((len(free), q, q)), np.zeros(len(free))
    left = np.ones((len(free), q))  # of each row's unit length
    for value, i, j in zip(free.T, *lower_triangle(q), strict=True):
        if i == j:
            roots[:, i, i] = left[:, i]
            roots[:, i] *= np.exp(np.clip(value, -100, 100))[:, None]
            log_jacobian += (q + 1) * value
        else:
            shrinkage = 1 / np.cosh(np.clip(value, -20, 20))
            roots[:, i, j] = left[:, i] * np.tanh(value)
            left[:, i] *= shrinkage
            log_jacobian += (q - j) * np.log(shrinkage)
    return roots, log_jacobian


def free_at(roots: Array) -> Array:
    """The inverse of `roots_at`."""
    lengths = np.sqrt(np.cumsum(np.square(roots[..., ::-1]), axis=2)[..., ::-1])
    return np.column_stack([
        np.log(lengths[:, i, 0]) if i == j else np.arcsinh(roots[:, i, j] / lengths[:, i, j + 1])
        for i, j in zip(*lower_triangle(roots.shape[1]), strict=True)
    ])  # fmt: skip
