"""Liu's Figure 4: the one-round methods beside SMS, stopped early and at its convergence."""

from pathlib import Path
from typing import Any

from experiments.studies.parts import Part, probit_part, sized


def parts(size: str, data_dir: Path | None) -> list[Part]:
    methods: dict[str, Any] = {
        name: name for name in ("consensus", "method1", "method2", "refine", "sms")
    }
    methods |= {f"sms, {rounds} rounds": ("sms", {"max_rounds": rounds}) for rounds in (2, 5)}
    grid = {
        "shards": [sized(size, 4, 10, 10)],
        "draws": sized(size, [500, 1500], [1000, 5000], [500, 1000, 5000]),
    }
    return [
        probit_part("sms", "Liu's probit with SMS", size, sized(size, 5, 10, 10), methods, grid)
    ]
