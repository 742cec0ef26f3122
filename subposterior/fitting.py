"""`fit`: its arguments are checked here, and `samplers.fitting` does the work."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

from combine import InputError, Method, Posterior
from combine.core.arrays import Seed, generator
from combine.methods import find_method
from combine.running import Combiner
from samplers import CustomModel, HierarchicalModel
from samplers.fitting.defaults import default_method
from samplers.fitting.fitting import fit_table
from samplers.fitting.sharding import Request, Split
from samplers.fitting.sources import source_of
from samplers.models.programs.program import Program
from samplers.potentials import Potential
from samplers.shards.cluster import connected
from samplers.shards.placing import USUAL_DRAWS, Backend
from subposterior.progress import progress_bars
from subposterior.sites import fit_over_sites


def fit(
    table: Any = None,
    formula: str | None = None,
    *,
    family: str | Potential | None = None,
    model: Program | CustomModel | HierarchicalModel | None = None,
    shards: int | Sequence[int] | str | None = None,
    shard_by: str | None = None,
    method: str | Method | Combiner | None = None,
    prior_sd: float | None = None,
    covariance_scale: Any = None,
    covariance_df: float | None = None,
    offset: str | None = None,
    trials: str | None = None,
    weights: Any = None,
    draws: int = USUAL_DRAWS,
    sampler: str | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
    joint_draws: int = 0,
    rng: Seed = None,
    progress: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sites: Sequence[str] | None = None,
    exchange: str | PathLike[str] | None = None,
    without: Sequence[str] | None = None,
    **options: Any,
) -> Posterior:
    """Split a table into shards, sample each, and combine them into the full posterior.

    Shard k of m has the posterior prior^(1/m) x likelihood_k, and the full posterior is the product
    of those. By default that product is sampled by importance weights, which also check the result.
    A regression's shards sample only if a start from its mode fails those checks, or if you give
    `method`, an option, `sampler` or `draws`.

    Args:
        table: a pandas, polars or Arrow frame, a dict of columns, or a file's path. With `model`,
            also an array whose first axis is the rows. Or a list, folder or glob of files:
            each is then a shard, which only its worker reads. Or a `LinearModel`, which holds
            its own rows. It is left out with `sites`.
        formula: such as "y ~ a + log(b) + C(c) + offset(log(days))", or "y ~ a + (1 + b | group)".
            It can run Python code.
        family: a name in `samplers.potentials.FAMILIES`, perhaps with arguments, such as "probit"
            or "quantile(0.9)"; or a potential.
        model: in place of a formula and family: a `StanModel`, `PyMCModel` or `NumPyroModel`, whose
            data may also be a dict with other entries or a Stan JSON file; a `CustomModel`; or a
            `HierarchicalModel`.
        shards: how many random shards, a list of their sizes, or a column as for `shard_by`.
            A hierarchical or mixed model is split by groups, and takes no sizes.
            By default one for every 500 rows, and at most 10; or fewer, if they need not sample.
        shard_by: a column; each of its values becomes a shard.
        method: a name in `combine.METHODS`, or your own combiner. By default "refine";
            "integrated" for a model with `group`, and "mixed-corrected" for a mixed formula. A
            `HierarchicalModel` gets "ep" if it is given an option that only "ep" takes.
        prior_sd: N(0, prior_sd^2) on every coefficient. By default the prior is weakly
            informative and scaled to the data; the summary prints it.
        covariance_scale, covariance_df: either gives a mixed model's Sigma an inverse-Wishart
            prior. The scale is a number, a diagonal or a matrix; the other defaults to 1, or to
            q + 2 for q effects. Without them, the prior is weak and scaled to the data.
        offset: a column to add to the linear predictor.
        trials: for a binomial response, the column of its numbers of trials.
        weights: a column, or one number for each row. A row's log likelihood is multiplied by its
            weight, so a weight of 3 is three such rows. A combiner with an option of this name gets
            it instead.
        draws: from each shard. A large program takes fewer, if they only start `refine`.
            "integrated" takes none.
        sampler: "hmc" or "emcee". By default HMC, if the model has a gradient. Where the shards of
            a `HierarchicalModel` sample, it is always by "nuts".
        jobs: shards run at a time; by default one for each core. The result does not depend on it.
        scheduler: a Dask scheduler's address, or a Client, to run the shards on in place of joblib.
        joint_draws: for a model with groups, how many joint draws of all parameters to make.
        rng: a seed or Generator. With a `checkpoint` it defaults to 0, so that a run can resume.
        progress: show progress bars on stderr.
        encoding, decimal: for a file that leaves them ambiguous.
        sites, exchange: the names of sites that keep their own rows, and a folder through which
            they answer with `site`. Each call does what is due, until it returns the result.
        without: sites that have dropped out, to finish without.
        **options: passed to the method.

    Returns:
        The posterior. Print it for the estimates, the prior and the verdict.

    Raises:
        InputError: naming the row, column or shard at fault, and the remedy.
        ShardError: a shard's worker failed.
        Waiting: some of the `sites` have yet to reply.

    Example:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> x = rng.normal(size=2000)
        >>> table = {"x": x, "y": rng.poisson(np.exp(1 + 0.5 * x))}
        >>> post = fit(table, "y ~ x", family="poisson", shards=4, rng=0)
        >>> print(post.names, post.mean.round(1), post.verdict)
        ('Intercept', 'x') [1.  0.5] reliable
    """
    if weights is not None and method and "weights" in find_method(method).options:
        options["weights"] = weights  # an option of the user's own combiner
        weights = None
    of_formula = {
        "formula": formula,
        "family": family,
        "offset": offset,
        "trials": trials,
        "weights": weights,
        "prior_sd": prior_sd,
        "covariance_scale": covariance_scale,
        "covariance_df": covariance_df,
    }
    if table is None:
        at_centre = {
            "shards": shards,
            "shard_by": shard_by,
            "method": None if method == "refine" else method,
            "sampler": sampler,
            "scheduler": scheduler,
            "joint_draws": joint_draws or None,
        }
        if sites is not None:
            _refuse_given(at_centre, "Each site is a shard, and the method is refine.")
        return fit_over_sites(sites, exchange, without, model, of_formula, rng, options)

    of_sites = {"sites": sites, "exchange": exchange, "without": without}
    if method is None or isinstance(method, str):
        _refuse_given(of_sites, "Data were given, but the centre of a fit over sites holds none.")
    # Otherwise they are options of the user's own combiner.
    options |= {name: value for name, value in of_sites.items() if value is not None}

    source = source_of(table, model, **of_formula)
    request = Request(
        source=source,
        split=Split.of(shards, shard_by),
        encoding=encoding,
        decimal=decimal,
        draws=draws,
        sampler=sampler,
        may_be_quick=not (method or options or sampler or joint_draws) and draws == USUAL_DRAWS,
    )
    row = find_method(method or default_method(source, options))
    row.check_options(options)
    if rng is None and options.get("checkpoint"):
        rng = 0

    with connected(scheduler) as client, progress_bars(progress) as report:
        return fit_table(
            table,
            request,
            row,
            options,
            backend=Backend(jobs, client, report),
            joint_draws=joint_draws,
            rng=generator(rng),
        )


def _refuse_given(arguments: Mapping[str, Any], reason: str) -> None:
    if given := [f"`{name}`" for name, value in arguments.items() if value is not None]:
        raise InputError(f"{reason} Leave out {', '.join(given)}.")
