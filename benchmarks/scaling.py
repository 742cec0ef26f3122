"""How refine from sampled shards grows, and its costs: python -m benchmarks.scaling [SECTION ...]

Times are wall-clock, on every core. Memory is the peak of what the run allocates, the rows apart.
"""

import sys
import tracemalloc
from functools import partial

import numpy as np

from benchmarks.peers import timed
from combine.result.summary import aligned
from experiments import combine_shards
from experiments.harness.costs import Meter, OneCore
from samplers import Regression, random_shards, sample_shards
from samplers.shards.partition import unsplit
from samplers.shards.placing import place_shards

BASE = {"rows": 50_000, "shards": 10, "draws": 2000, "d": 10}


def probit(rows, d):
    """The predictor has an sd of about 1, whatever d is."""
    rng = np.random.default_rng(0)
    design = rng.standard_normal((rows, d))
    y = design @ rng.standard_normal(d) / np.sqrt(d) + rng.standard_normal(rows) > 0
    return Regression.of(design, y, "probit", prior_sd=1)


def run(model, shards, draws):
    sampled = sample_shards(model, random_shards(model.rows, shards, 0), draws=draws, rng=0)
    return combine_shards(sampled, rng=0), sampled


def peak_megabytes(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def growth():
    yield ["ten times the", "seconds", "ratio", "MB", "ratio", "rounds", "reliable"]
    base = None
    run(probit(1000, 2), 2, 1000)  # loads the libraries
    for name in ("(nothing)", "rows", "shards", "draws"):
        size = {key: value * (10 if key == name else 1) for key, value in BASE.items()}
        job = partial(run, probit(size["rows"], size["d"]), size["shards"], size["draws"])
        (post, _), memory = peak_megabytes(job)
        costs = np.array([np.median([timed(job)[0] for _ in range(3)]), memory])
        base = costs if base is None else base
        cells = [f"{x:.3g}" for pair in zip(costs, costs / base, strict=True) for x in pair]
        yield [name, *cells, str(post.rounds), str(post.reliable)]


def dimensions():
    yield ["d", "seconds", "MB", "rounds", "ESS", "reliable", "means' RMS gap, in standard errors"]
    for d in (200, 500):
        model = probit(BASE["rows"], d)
        job = partial(run, model, BASE["shards"], BASE["draws"])
        (seconds, (post, _)), memory = peak_megabytes(partial(timed, job))
        full = combine_shards(sample_shards(model, unsplit(model.rows), rng=1), "global1")
        gap = np.sqrt(np.mean((post.mean - full.mean) ** 2 / (post.mcse**2 + full.mcse**2)))
        cells = f"{seconds:.3g}", f"{memory:.0f}", post.rounds, f"{post.ess:.0f}", post.reliable
        yield [str(d), *map(str, cells), f"{gap:.2f}"]


def points_in_a_round(shards, draws):
    """The proposal's points, and the scouts: nine on the way to each of 16 shards, and 65 more."""
    return max(draws, 4096) + 9 * min(shards, 16) + 65


def predicted_bytes(shards, draws, d, rounds):
    """Each shard returns its draws. In a round it gets the points and returns a number for each."""
    return 8 * shards * (draws * d + rounds * points_in_a_round(shards, draws) * (d + 1))


def costs(rounds=2, workers=1000, each=10**6, bandwidth=125e6):
    """One run has a worker's rows, and another has all the workers but hardly any rows.

    Their seconds are those of a core for each shard: the centre's, and the slowest shard's.
    """
    yield ["rows, shards", "rounds", "predicted", "MB moved", "predicted", "seconds"]
    d, draws, seconds = BASE["d"], BASE["draws"], {}
    for rows, shards in [(10**4, 10), (10**5, 100), (each, 1), (500 * workers, workers)]:
        placed = place_shards(probit(rows, d), random_shards(rows, shards, 0), OneCore())
        meter, post = Meter(placed.channel), combine_shards(placed, rng=0)
        seconds[shards] = meter.read().parallel_seconds
        moved = placed.channel.bytes_moved, predicted_bytes(shards, draws, d, rounds)
        cells = post.rounds, rounds, *(f"{x / 1e6:.4g}" for x in moved), f"{seconds[shards]:.3g}"
        yield [f"{rows:,}, {shards:,}", *map(str, cells)]
    moved = predicted_bytes(workers, draws, d, rounds)
    total = seconds[1] + seconds[workers] + moved / bandwidth
    yield [
        f"{workers * each:,}, {workers:,}",
        "",
        str(rounds),
        "",
        f"{moved / 1e6:.4g}",
        f"{total:.3g}",
    ]


def main(*names):
    sections = {section.__name__: section for section in (growth, dimensions, costs)}
    for name in names or sections:
        print(*aligned(list(sections[name]())), "", sep="\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
