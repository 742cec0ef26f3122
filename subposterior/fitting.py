"""`fit`: table -> shards -> local draws -> combiner -> Posterior."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np

from combine import InputError, Method, Posterior
from combine.arrays import Seed, generator
from combine.errors import unknown
from combine.methods import Combiner, find_method
from experiments import combine_shards
from samplers import CustomModel, random_shards, sample_shards, shards_by
from samplers.models.base import Model
from subposterior.progress import progress_bars

_ROWS_PER_SHARD = 500
_MOST_DEFAULT_SHARDS = 10


def fit(
    table: Any,
    formula: str | None = None,
    *,
    family: str | None = None,
    model: CustomModel | None = None,
    shards: int | Sequence[int] | str | None = None,
    shard_by: str | None = None,
    method: str | Method | Combiner = "refine",
    prior_sd: float | None = None,
    offset: str | None = None,
    draws: int = 2000,
    sampler: str | None = None,
    jobs: int | None = None,
    rng: Seed = None,
    progress: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    **options: Any,
) -> Posterior:
    """Split a table into shards, sample each, and combine them into the full posterior.

    Args:
        table: a DataFrame, a dict of columns, or the path of a delimited text file. With `model`,
            also an array whose first axis is the rows.
        formula: such as "y ~ a + log(b) + C(c) + offset(log(days))". It can run Python code.
        family: "probit", "logit", "poisson" or "gaussian".
        model: your own log likelihood and prior, in place of a formula and family.
        shards: how many random shards, a list of their sizes, or a column as for `shard_by`.
            By default one for every 500 rows, and at most 10.
        shard_by: a column; each of its values becomes a shard.
        method: a name in `combine.METHODS`, or your own combiner.
        prior_sd: N(0, prior_sd^2) on every coefficient. By default the prior is weakly
            informative and scaled to the data; the summary prints it.
        offset: a column to add to the linear predictor.
        draws: from each shard.
        sampler: "hmc" or "emcee". By default HMC, if the model has a gradient.
        jobs: shards run at a time; by default one for each core. The result does not depend on it.
        rng: a seed or Generator.
        progress: show progress bars on stderr.
        encoding, decimal: for a file that leaves them ambiguous.
        **options: passed to the method.

    Raises:
        InputError: naming the row, column or shard at fault, and the remedy.
    """
    row = find_method(method, has_log_densities=True)
    row.check_options(options)
    if shards is not None and shard_by is not None:
        raise InputError("Give either a number of shards or a column to shard by, not both.")
    if isinstance(shards, str):
        shards, shard_by = None, shards
    split_rng, sample_rng, merge_rng = generator(rng).spawn(3)

    notes: Sequence[str] = ()
    if isinstance(table, str | PathLike):
        from combine.readers.table import read_table

        read = read_table(table, encoding=encoding, decimal=decimal)
        table, notes = read.frame, read.notes
    if model is None:
        whole, groups, more = _regression(table, formula, family, offset, prior_sd, shard_by)
    elif any(given is not None for given in (formula, family, offset, prior_sd)):
        raise InputError("`model` replaces formula, family, offset and prior_sd. Remove those.")
    else:
        whole, groups, more = _custom(table, model, shard_by)

    if row.whole_data:
        partition = {"the full data": np.arange(whole.rows)}
    elif shard_by is not None:
        partition = shards_by(groups, shard_by)
    else:
        usual = min(max(whole.rows // _ROWS_PER_SHARD, 1), _MOST_DEFAULT_SHARDS)
        partition = random_shards(whole.rows, usual if shards is None else shards, split_rng)

    with progress_bars(progress) as report:
        sampled = sample_shards(
            whole, partition, draws=draws, target=row.target, sampler=sampler, jobs=jobs,
            rng=sample_rng, progress=report,
        )  # fmt: skip
        posterior = combine_shards(sampled, row, rng=merge_rng, **options)
    return posterior.noting(cautions=[*notes, *more])


def _as_frame(table: Any) -> Any:
    import pandas as pd

    try:
        return pd.DataFrame(table)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Cannot make a table of this {type(table).__name__} ({error}). "
            "Give a DataFrame, a dict of equally long columns, or the path of a CSV file."
        ) from error


def _regression(
    table: Any,
    formula: str | None,
    family: str | None,
    offset: str | None,
    prior_sd: float | None,
    shard_by: str | None,
) -> tuple[Model, Any, Sequence[str]]:
    """The model, each row's value of `shard_by`, and notes on the rows left out."""
    from samplers.models.formula import regression_from_formula

    if formula is None or family is None:
        raise InputError(
            'Give a formula and a family, as in fit(table, "y ~ x", family="probit"), or a `model`.'
        )
    built = regression_from_formula(
        _as_frame(table), formula, family, offset=offset, prior_sd=prior_sd,
        also_needs=[] if shard_by is None else [shard_by],
    )  # fmt: skip
    return built.model, None if shard_by is None else built.table[shard_by], built.notes


def _custom(table: Any, model: CustomModel, shard_by: str | None) -> tuple[Model, Any, list[str]]:
    """As `_regression`. Missing values are the model's own business, so no row is left out."""
    if not isinstance(model, CustomModel):
        raise InputError(
            "Wrap your functions as model=CustomModel(log_likelihood, log_prior, names)."
        )
    columns = list(table.keys()) if hasattr(table, "keys") else []
    if shard_by is not None and shard_by not in columns:
        raise unknown("column", shard_by, columns)
    return model.given(table), None if shard_by is None else table[shard_by], []
