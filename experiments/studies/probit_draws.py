"""Liu's Figure 2: a simulated probit in ten shards, as the draws grow."""

from pathlib import Path

from experiments.studies.parts import LIU_METHODS, Part, probit_part, sized


def parts(size: str, data_dir: Path | None) -> list[Part]:
    draws = sized(size, [200, 800], [200, 1000, 5000], [100, 300, 1000, 3000, 10_000])
    grid = {"shards": [10], "draws": draws}
    return [
        probit_part(f"p{p}", "Liu's probit in 10 shards", size, p, LIU_METHODS, grid)
        for p in sized(size, (5, 15), (10, 50), (10, 50))
    ]
