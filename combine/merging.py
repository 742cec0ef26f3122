"""The entry point: check the input, run a method, and label its result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from combine import screening
from combine.arrays import Seed, generator
from combine.densities import BatchFunction, CallableDensity
from combine.errors import InputError
from combine.messages import Channel
from combine.methods import Combiner, Method, find_method
from combine.posterior import Posterior
from combine.subsets import Subsets
from combine.transforms import Bounds, Limits
from combine.validation import as_arrays, as_subset_list, check_draws


def merge(
    draws: Sequence[Any],
    method: str | Method | Combiner | None = None,
    *,
    log_densities: Sequence[BatchFunction] | Channel | None = None,
    gradients: Sequence[BatchFunction] | None = None,
    names: Sequence[str] | None = None,
    bounds: Limits | None = None,
    target: str = "fractional",
    rng: Seed = None,
    **options: Any,
) -> Posterior:
    """Combine draws from subset posteriors into the full posterior.

    Args:
        draws: one (n_k, d) array or DataFrame for each subset, rows in the order sampled.
        method: a name in `METHODS`, or a function from `Subsets` to `Posterior`. The default is
            "refine" when there are log densities, else "consensus".
        log_densities: one function for each subset, (n, d) -> (n,): the log of the density it
            sampled, up to a constant, on the scale of the draws.
        gradients: their gradients, (n, d) -> (n, d). Optional; refine uses them when d is large.
        names: the parameters' names. For DataFrames, the columns to use.
        bounds: limits by name, such as `{"sigma": (0, None)}`.
        target: what each subset sampled; "fractional" is prior^(1/m) x its likelihood.
        rng: a seed or Generator.
        **options: passed to the method.

    Raises:
        InputError: naming the subset, row or column at fault, and the remedy.
    """
    row = find_method(method, log_densities is not None)
    row.check_options(options)
    row.check_target(target)
    parts = as_subset_list(draws)
    if row.whole_data and len(parts) > 1:
        raise InputError(
            f"{row.name} is a full-data baseline, but there are {len(parts)} subsets. "
            "Pass draws from the full posterior as the only subset: merge([draws], ...)."
        )
    if isinstance(log_densities, Channel):
        channel: Channel | None = log_densities
        labels = log_densities.labels
    else:
        labels = tuple(f"subset {k}" for k in range(len(parts)))
        channel = _channel(log_densities, gradients, labels)
    arrays, names = as_arrays(parts, labels, names)
    limits = Bounds.named(bounds, names)
    for array, label in zip(arrays, labels, strict=True):
        check_draws(array, label, names, limits)
    return _run(row, Subsets(arrays, names, labels, limits, generator(rng), channel), options)


def _channel(
    log_densities: Sequence[BatchFunction] | None,
    gradients: Sequence[BatchFunction] | None,
    labels: Sequence[str],
) -> Channel | None:
    if log_densities is None:
        if gradients is not None:
            raise InputError("`gradients` go with `log_densities`. Pass both, or neither.")
        return None
    columns = [_functions("log_densities", log_densities, labels)]
    if gradients is not None:
        columns.append(_functions("gradients", gradients, labels))
    shards = [CallableDensity(*functions) for functions in zip(*columns, strict=True)]
    return Channel(shards, labels, has_gradient=gradients is not None)


def _functions(name: str, given: Any, labels: Sequence[str]) -> list[BatchFunction]:
    functions = list(given) if hasattr(given, "__iter__") else [given]
    if len(functions) != len(labels):
        raise InputError(
            f"There are {len(labels)} subsets but {len(functions)} {name}. "
            "Pass a list with one function for each subset, in the order of the draws."
        )
    for function, label in zip(functions, labels, strict=True):
        if not callable(function):
            raise InputError(
                f"{name} holds a {type(function).__name__} for {label}. "
                "Pass a function that takes an (n, d) array of points."
            )
    return functions


def _run(row: Method, subsets: Subsets, options: dict[str, Any]) -> Posterior:
    meter = subsets.channel or Channel([], [])
    rounds_before, bytes_before = meter.rounds, meter.bytes_moved
    result = row.function(subsets, **options)
    if not isinstance(result, Posterior) or result.draws.shape[1] != subsets.dimension:
        raise InputError(
            f"{row.name} must return a Posterior over {subsets.dimension} parameters. "
            "Build one with Posterior.from_draws or Posterior.weighted."
        )
    rounds = meter.rounds - rounds_before
    result = replace(
        result,
        draws=subsets.bounds.constrain(result.draws),
        names=subsets.names,
        method=row.name,
        checked=rounds > 0 or row.whole_data,
        rounds=rounds,
        bytes_moved=meter.bytes_moved - bytes_before,
    )
    if not result.checked:
        result = result.noting(
            cautions=screening.disagreement(subsets) + screening.non_gaussianity(subsets)
        )
    unmixed = screening.drift(subsets)
    return (
        result.noting(cautions=unmixed) if row.draws_only_seed else result.noting(failures=unmixed)
    )
