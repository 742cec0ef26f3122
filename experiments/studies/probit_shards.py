"""Liu's Figure 3: the same probit, as the shards grow in number."""

from pathlib import Path

from experiments.studies.parts import LIU_METHODS, Part, probit_part, sized


def parts(size: str, data_dir: Path | None) -> list[Part]:
    draws = sized(size, 500, 5000, 5000)
    shards = sized(size, [2, 8, 30], [2, 10, 30, 100], [2, 5, 10, 20, 30, 50, 100])
    grid = {"draws": [draws], "shards": shards}
    return [probit_part("shards", f"Liu's probit, {draws:,} draws", size, 10, LIU_METHODS, grid)]
