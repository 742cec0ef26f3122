"""The centre's record of one round, from which a later run rebuilds the requests that it sent.

It is an .npz archive of plain arrays, with these keys. K is a site's number, from 1.

    plan.NAME    the arrays that the method pinned, under its own names for them
    points       (n, d), the points that the method asked about
    points.K     in place of `points`, for a site that was asked about others
    probes.K     (p, d), that site's probes; only in round 1, and not in version 1
    anchors.K    (a, d), some of that site's own draws
    order.K      (n + p + 2a,) integers: for each row of that site's file, its row among the
                 points, probes and anchors, stacked in that order
"""

import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from combine.core.arrays import Array
from combine.core.writing import replacing
from combine.transport.exchange.folder import damaged
from combine.transport.exchange.request import Request

_PLAN = "plan."


def _keyed(plan: Mapping[str, Array]) -> dict[str, Array]:
    return {_PLAN + name: array for name, array in plan.items()}


@dataclass(frozen=True, eq=False)
class Record:
    """One round's arrays, by their keys in the file."""

    arrays: Mapping[str, Any]

    @classmethod
    def of(cls, plan: Mapping[str, Array], requests: Mapping[int, Request]) -> "Record":
        """From each site's request, by its number. Points that sites share are stored once."""
        arrays = _keyed(plan)
        for site, request in requests.items():
            if len(request.probes):
                arrays[f"probes.{site}"] = request.probes
            shared = arrays.setdefault("points", request.points)
            if request.points is not shared:
                arrays[f"points.{site}"] = request.points
            arrays[f"anchors.{site}"] = request.anchors
            arrays[f"order.{site}"] = request.order
        return cls(arrays)

    @classmethod
    def of_points(cls, plan: Mapping[str, Array], points: Array) -> "Record":
        """For a round that sends every site these points, and nothing else."""
        return cls({**_keyed(plan), "points": points})

    @classmethod
    def load(cls, path: Path) -> "Record | None":
        """None if that round has not been sent."""
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
        except (KeyError, ValueError, EOFError, TypeError, zipfile.BadZipFile) as error:
            raise damaged(path) from error
        if "points" not in arrays:
            raise damaged(path)
        return cls(arrays)

    def save(self, path: Path) -> None:
        """Write the file whole, or not at all."""
        path.parent.mkdir(exist_ok=True)
        with replacing(path) as scratch, scratch.open("wb") as file:
            np.savez(file, **self.arrays)

    @property
    def plan(self) -> dict[str, Array]:
        """The method's random choices, under its own names."""
        keys = [key for key in self.arrays if key.startswith(_PLAN)]
        return {key.removeprefix(_PLAN): self.arrays[key] for key in keys}

    def request(self, site: int) -> Request:
        """What this site was sent."""
        shared = self.arrays["points"]
        no_probes = np.empty((0, shared.shape[1]))
        return Request(
            points=self.arrays.get(f"points.{site}", shared),
            probes=self.arrays.get(f"probes.{site}", no_probes),
            anchors=self.arrays[f"anchors.{site}"],
            order=self.arrays[f"order.{site}"],
        )
