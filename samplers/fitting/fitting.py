"""One fit, from the data to the posterior."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from combine.core.errors import InputError
from combine.result.posterior import Posterior
from combine.running import Method
from samplers.fitting.combining import combine_shards
from samplers.fitting.sharding import Request, from_files, placed, shard_files, whole_model
from samplers.fitting.sources import Built
from samplers.shards.placing import Backend, Shards


def fit_table(
    table: Any,
    request: Request,
    method: Method,
    options: Mapping[str, Any],
    *,
    backend: Backend,
    joint_draws: int,
    rng: np.random.Generator,
) -> Posterior:
    """Split, combine, and add the notes on the data and the model.

    The split has a random stream of its own, so one seed gives every method the same shards.
    """
    split_rng, method_rng = rng.spawn(2)
    with _memory_errors():
        if paths := shard_files(table, backend):
            shards, notes = from_files(paths, request, method, backend)
            quick_result = None
        else:
            built = whole_model(table, request)
            built.model.require_suited(method)
            notes = list(built.notes)
            shards, quick_result = _shards_or_short_cut(built, request, method, backend, split_rng)
        posterior = quick_result or combine_shards(
            shards, method, rng=method_rng, joint_draws=joint_draws, **options
        )
        resumed_under_another_prior = posterior.prior != shards.model.prior_description
        if not resumed_under_another_prior:
            notes = request.source.cautions(shards.model, shards.channel, posterior) + notes
    return posterior.noting(cautions=notes)


def _shards_or_short_cut(
    built: Built, request: Request, method: Method, backend: Backend, rng: np.random.Generator
) -> tuple[Shards, Posterior | None]:
    """The table's shards, with the posterior if it was found without their sampling."""
    from samplers.fitting import quick  # imports SciPy

    place = partial(placed, built, request=request, method=method, backend=backend)
    split = request.split
    given = place(split.partition(built, method, rng)) if split.is_given else None
    if request.may_be_quick and quick.suits(built.model):
        shards = given or place(quick.in_runs(built.model.rows))
        (own_rng,) = rng.spawn(1)
        if posterior := quick.quickly(shards, own_rng):
            return shards, posterior
    return given or place(split.partition(built, method, rng)), None


@contextmanager
def _memory_errors() -> Iterator[None]:
    """A formula's design is checked before it is made. This is for whatever that cannot foresee."""
    try:
        yield
    except MemoryError as error:
        raise InputError(
            "This fit needs more memory than the process may have. Use fewer coefficients or "
            "draws, or give the rows as files to a cluster."
        ) from error
