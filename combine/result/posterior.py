"""The one result type, which every method returns.

A `Posterior` inherits its fields from four parts, each in a file of its own:

    part          holds                                    filled in by
    Estimate      draws, weights, moments, errors          every method
    Findings      failures, cautions, the verdict          every method, then the checks around it
    RunRecord     the method's name, rounds, reports       `merge` and `fit`; a method that iterates
    ModelExtras   evidence, groups, a formula's predictor  only fits of some models

So a new method makes an estimate with `from_draws`, `from_gaussian` or `weighted`, adds its
findings with `noting`, and can leave the rest alone. This file has those three constructors, and
the ways to show, export and store a result.
"""

from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from combine.core.arrays import Array, Seed
from combine.core.errors import InputError
from combine.core.gaussian import Gaussian
from combine.core.names import default_names
from combine.result import diagnostics, effects, export, storage
from combine.result.layout import Layout
from combine.result.parts import Parts
from combine.result.summary import Summary

if TYPE_CHECKING:
    import pandas as pd

LEAST_GAUSSIAN_DRAWS = 4000
"""How many draws stand for a deterministic approximation: 100 beyond each end of a 95% interval."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Parts):
    """Weighted draws from a posterior, and the verdict on them.

    It is immutable, and prints as a table. `merge` and `fit` return one. A combiner of your own
    builds one with `from_draws`, `from_gaussian` or `weighted`.

    Attributes:
        draws, weights, names: (n, d) points, (n,) weights that sum to one, and d names. Use the
            draws with their weights, or call `resample`.
        ess, pareto_k: the effective sample size, and the tail index of any importance weights.
        layout, error_floor: what `mcse` needs to know beyond the draws.
        failures, cautions, checked: what the checks found, from which `verdict` follows.
        method, prior, shards: the method, the prior in words, and each sampler's diagnostics.
        rounds, bytes_moved: the exchanges with the subsets after they sampled, and their size.
        history, evaluations, sweeps: a method's rounds, likelihood evaluations and passes.
        log_evidence, loo: the log marginal likelihood, and leave-one-out log densities.
        local, grouping: the parameters of each group, and a mixed model's grouping factor.
        predictor: the fitted formula behind `predict`.
        dims: the names of each variable's axes, where the model gave any.
        sites: from a fit over sites, each one's own estimates.

    Example:
        >>> draws = np.random.default_rng(0).normal([1, 5], [1, 2], size=(20_000, 2))
        >>> post = Posterior.from_draws(draws)
        >>> post.mean.round().tolist(), post.sd.round().tolist()
        ([1.0, 5.0], [1.0, 2.0])
        >>> round(float(post.expect(lambda x: x[:, 1] > 5)), 1)
        0.5
        >>> post.verdict  # nothing has compared these draws with a target
        'unchecked'
    """

    @classmethod
    def from_draws(cls, draws: ArrayLike) -> "Posterior":
        """A posterior of equally weighted draws.

        Args:
            draws: (n, d), in the order they were made, so that autocorrelation can be seen.

        Returns:
            The posterior, with a warning if its effective sample size is small.

        Raises:
            InputError: the draws are not a finite array of that shape, with n > 1.
        """
        points = _as_points(draws)
        n, d = points.shape
        weights = np.full(n, 1 / n)
        layout = Layout("chain", (n,))
        ess = layout.ess(points, weights)
        findings = diagnostics.unweighted_findings(ess)
        return cls(
            draws=points,
            weights=weights,
            names=default_names(d),
            ess=ess,
            layout=layout,
            failures=findings.failures,
            cautions=findings.cautions,
        )

    @classmethod
    def from_gaussian(cls, gaussian: Gaussian, n: int, rng: np.random.Generator) -> "Posterior":
        """A posterior whose draws have exactly this Gaussian's mean and covariance.

        Args:
            gaussian: of d dimensions.
            n: how many draws, which must exceed d.
            rng: the source of the draws.

        Returns:
            The posterior, with equal weights.
        """
        noise = rng.standard_normal((n, len(gaussian.mean)))
        standard = Gaussian.fit(noise).whiten(noise)  # sample mean 0, sample covariance I
        return cls.from_draws(gaussian.colour(standard))

    @classmethod
    def weighted(
        cls,
        draws: ArrayLike,
        log_weights: ArrayLike,
        *,
        smooth: bool = False,
        layout: Layout | None = None,
        remedy: str = "Use the refine method, fewer subsets or more draws.",
        least_ess: int = diagnostics.LEAST_ESS,
    ) -> "Posterior":
        """A posterior by self-normalised importance sampling.

        Draws x_i from a proposal q stand for a target p when w_i is proportional to
        p(x_i) / q(x_i). Neither density has to be normalised.

        Args:
            draws: (n, d), from the proposal.
            log_weights: (n,) values of log p - log q. They are -inf where p is zero.
            smooth: Pareto-smooth the largest weights, which trades variance for a little bias.
            layout: how the draws depend on one another. The default is one chain.
            remedy: the advice that ends each failure's message.
            least_ess: an effective sample size below this is a failure.

        Returns:
            The posterior. It is unreliable if the ESS is too small or Pareto k too large.

        Raises:
            InputError: the shapes do not fit, a draw is not finite, a log weight is NaN or +inf,
                or all are -inf.

        Example:
            Draws from N(0, 2^2), weighted to N(1, 1):

            >>> x = np.random.default_rng(0).normal(0, 2, size=20_000)
            >>> log_weights = -((x - 1) ** 2) / 2 + (x / 2) ** 2 / 2
            >>> post = Posterior.weighted(x[:, None], log_weights)
            >>> post.mean.round(1).tolist(), post.sd.round(1).tolist(), post.reliable
            ([1.0], [1.0], True)
        """
        points = _as_points(draws)
        n, d = points.shape
        log_weights = np.asarray(log_weights, dtype=float)
        if log_weights.shape != (n,):
            raise InputError(
                f"Log weights of shape {log_weights.shape} do not fit {n} draws. "
                "Give one for each draw."
            )
        raw = diagnostics.normalise(log_weights)
        smoothed, pareto_k = diagnostics.pareto_smooth(raw)
        weights = smoothed if smooth else raw
        layout = layout or Layout("chain", (n,))
        ess = layout.ess(points, weights)
        return cls(
            draws=points,
            weights=weights,
            names=default_names(d),
            ess=ess,
            layout=layout,
            pareto_k=pareto_k,
            failures=diagnostics.weight_failures(ess, pareto_k, remedy, least_ess),
        )

    def predict(self, table: Any) -> "pd.DataFrame":
        """Predict new rows from a fitted formula.

        Args:
            table: a data frame or a table file, with the columns that the formula uses.

        Returns:
            For each row: its linear predictor, the expected response with a 95% interval and, if
            the table has the response, its log predictive density.

        Raises:
            InputError: no formula was fitted, or the table does not suit it.
        """
        if self.predictor is None:
            raise InputError(
                "Only the result of fitting a formula can predict, and not one that version 0.1 "
                "saved, since that kept no formula. Fit again, or use `expect`."
            )
        return self.predictor(self, table)

    @property
    def spreads(self) -> "Posterior":
        """The posterior of a mixed model's Sigma, as the effects' sds and correlations.

        Raises:
            InputError: the model is not a mixed one.
        """
        if not (self.grouping and self.local):
            raise InputError(
                "Only a formula with (... | group) has sds and correlations of effects."
            )
        draws, names = effects.sds_and_correlations(self.draws, self.names, self.local.names)
        return replace(self._with_columns(draws, names), grouping="", local=None, predictor=None)

    def summary(self) -> Summary:
        """The table of estimates, the diagnostics and the verdict, for printing."""
        return Summary(self)

    def to_frame(self) -> "pd.DataFrame":
        """The summary's table as a DataFrame, with a row for each parameter."""
        import pandas as pd

        index = pd.Index(self.names, name="parameter")
        return pd.DataFrame(self.summary().columns, index=index)

    def to_arviz(self, rng: Seed = 0) -> Any:
        """The draws for ArviZ, with vectors and matrices put back together.

        Args:
            rng: a seed or Generator. ArviZ knows no weights, so weighted draws are resampled.

        Returns:
            What `arviz.from_dict` does, with one chain in its `posterior` group.

        Raises:
            ImportError: ArviZ is missing or cannot start.
        """
        draws = self.equally_weighted(rng)
        names = self.names
        if self.grouping and self.local:
            draws, names = effects.with_upper_triangle(draws, names, len(self.local.names))
        return export.to_arviz(draws, names, self.dims)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file that `combine.load` reads back.

        Args:
            path: used as it is, with no suffix added. A file already there is replaced only once
                the new one is whole.
        """
        storage.write(self, path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def load(path: str | PathLike[str]) -> Posterior:
    """Read a saved posterior. Nothing in the file is run.

    Args:
        path: a file that `Posterior.save` wrote, in this release or an earlier one.

    Returns:
        The posterior as it was saved.

    Raises:
        InputError: the file is damaged, is of another kind, or comes from a later release.
        OSError: it cannot be opened.

    Example:
        >>> from tempfile import TemporaryDirectory
        >>> post = Posterior.from_draws(np.random.default_rng(0).normal(size=(500, 2)))
        >>> with TemporaryDirectory() as folder:
        ...     post.save(f"{folder}/post.npz")
        ...     again = load(f"{folder}/post.npz")
        >>> np.array_equal(again.draws, post.draws)
        True
    """
    estimate, findings, record, extras = storage.read(path)
    return Posterior(**vars(estimate), **vars(findings), **vars(record), **vars(extras))


def _as_points(draws: ArrayLike) -> Array:
    points = np.asarray(draws, dtype=float)
    if points.ndim != 2 or len(points) < 2 or not np.isfinite(points).all():
        raise InputError(
            f"A posterior needs finite draws of shape (n, d) with n > 1; got shape {points.shape} "
            f"with {np.count_nonzero(~np.isfinite(points))} non-finite values."
        )
    return points
