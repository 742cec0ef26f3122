"""What a site's steward reads: a summary of each reply, and a log of every run.

The summary is made by walking through the reply itself, so nothing can leave that it does not list.
Both files lie in the folder that travels, so neither says more than the replies do.
"""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

from combine.core.writing import replacing
from combine.result.summary import printable
from samplers.sites.post.folder import SiteFolder, require_no_link
from samplers.sites.post.letters import Json
from samplers.sites.site.guard import Guard

_MOST_SHOWN = 6  # numbers of one entry. Text is always shown in full.

_ADDRESS = ("format", "version", "kind", "exchange", "site", "round", "request", "checksum")
_MEANINGS = {
    "data": "a salted checksum of the rows, to show if they change",
    "rows": "how many rows",
    "outline": "what the sites must agree on",
    "dropped": "how many rows were left out for a missing value",
    "kinds": "each column's type",
    "levels": "the levels that occur",
    "powers": "counts, means and sums of powers, for scaling",
    "constants": "the entries that do not have a value for each row",
    "typical": "a made-up row: each column's mean, or its commonest value",
    "fit": "this site's own fit",
    "sketches": "its estimates, and its log likelihood's first three derivatives there",
    "moments": "means and covariances of the columns, for the default prior",
    "design": "the agreed levels and scaling, as this site applied them",
    "between": "how the log likelihood changes with the groups' variance, summed over the groups",
    "labels": "one short checksum of all the groups' labels",
    "probes": "the model's value on the made-up rows, to show that it is the centre's model",
    "log_likelihood": "a sum over all the rows, at each of the centre's points",
    "integrals": "the accuracy of the integrals over the groups' effects",
    "effects": "this site's own effects, since it is a single group",
}


def summary(reply: Json, guard: Guard) -> str:
    """All that the reply holds, in words."""
    content = {key: value for key, value in reply.items() if key not in _ADDRESS}
    lines = [
        f"Reply of {reply['site']} to round {reply['round']} of exchange {reply['exchange']}",
        f"Checksum: {reply['checksum']}",
        f"Limits kept: at least {guard.min_rows} rows for a level or an outcome, and at most "
        f"{guard.max_parameter_share:.2g} parameters for each row.",
        "",
        "Apart from its address, it holds just this:",
        *_listed(content, "  "),
        "",
        "These are exact summaries, with no noise added. This is not differential privacy.",
    ]
    return "\n".join(map(printable, lines)) + "\n"


def _listed(content: Mapping[str, Any], indent: str) -> Iterator[str]:
    for key, value in content.items():
        if not _holds_any(value):
            continue
        label = f"{indent}{key} ({_MEANINGS[key]})" if key in _MEANINGS else f"{indent}{key}"
        parts = value if isinstance(value, list) else [value]
        if not isinstance(parts[0], Mapping):
            yield f"{label}: {_shown(value)}"
            continue
        yield f"{label}:"
        for part in parts:
            yield from _listed(part, indent + "  ")


def _holds_any(value: Any) -> bool:
    if isinstance(value, Mapping):
        return any(map(_holds_any, value.values()))
    return value is not None and value != []


def _shown(value: Any) -> str:
    cells = np.array(value, dtype=object).ravel()
    if len(cells) > _MOST_SHOWN and all(isinstance(cell, float | None) for cell in cells):
        return f"{len(cells):,} numbers"
    return ", ".join(f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in cells)


def add_to_log(folder: SiteFolder, event: str) -> None:
    """One line, with the time."""
    path = require_no_link(folder.log)
    earlier = path.read_bytes() if path.is_file() else b""
    line = f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC  {printable(event)}\n"
    with replacing(path) as scratch:
        scratch.write_bytes(earlier + line.encode())
