"""What a kind of model supplies, so that the same rounds serve them all.

Both sides start from a `Task`, which is the model as their own user gave it. A site adds its data
to get `Held`, and an agreement to get a `Likelihood`. The centre adds the sites' replies to get
`Pooled`. Between the two sides pass only JSON values.
"""

import difflib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from combine.core.arrays import Array
from combine.core.gaussian import Gaussian
from combine.result.posterior import Posterior
from samplers.approximate.sketches.sketch import Sketch
from samplers.sites.post.letters import Json, Letter
from samplers.sites.site.guard import Guard

_MOST_CHANGED_LINES = 40  # shown of two programs, which is about a screen


class Likelihood(ABC):
    """A site's log likelihood, in coordinates that all the sites share."""

    names: tuple[str, ...]

    @abstractmethod
    def fit(self, rng: np.random.Generator) -> Json:
        """The reply's `fit`: sketches, and whatever the centre needs for the prior."""

    @abstractmethod
    def evaluated(self, points: Array, sites: int, jobs: int) -> tuple[Array, Json]:
        """The (n,) values at a request's points, and any further parts of the reply.

        Args:
            sites: how many there are, whose errors may add up.
            jobs: threads to use.
        """


class Held(ABC):
    """A site's data.

    Attributes:
        rows: how many the model uses.
        digest: of those. It is salted before it leaves.
        notes: for the site's own user. They may quote cells, so they never leave.
    """

    rows: int
    digest: bytes
    notes: list[str]

    @abstractmethod
    def outline(self) -> tuple[Json, Likelihood | None]:
        """The reply's `outline`, and the likelihood if the site can make one by itself."""

    @abstractmethod
    def under(self, agreement: Letter) -> Likelihood:
        """The likelihood under the agreement of all the sites."""


class Pooled(ABC):
    """The centre's model. Its points are unbounded.

    Attributes:
        names: of a point's coordinates, as the sites know them.
        sketches: each site's, one for each of its modes. They cover the first coordinates.
    """

    names: tuple[str, ...]
    sketches: Mapping[str, Sequence[Sketch]]

    @abstractmethod
    def log_prior(self, points: Array) -> Array:
        """With the Jacobian, up to a constant."""

    @abstractmethod
    def on_own_scale(self, points: Array) -> Array:
        """The values of the first `names`, from as many coordinates as a sketch has."""

    @abstractmethod
    def reported(self, posterior: Posterior, replies: Mapping[str, Letter]) -> Posterior:
        """The result as the user should see it. `replies` are those of its own round."""

    def sent(self, points: Array) -> Array:
        """The points as a request holds them."""
        return points

    def sketched(self, sites: Sequence[str], points: Array) -> Array:
        """Roughly the sum of what those sites would answer."""
        total = np.zeros(len(points))
        for site in sites:
            total += np.logaddexp.reduce([each.log_density(points) for each in self.sketches[site]])
        return total

    def modes(self, site: str) -> list[Gaussian]:
        """Where the site's own posterior lies."""
        return [sketch.frame for sketch in self.sketches[site]]


class Agreement(NamedTuple):
    """What the sites are to build their models under.

    Attributes:
        changes_nothing: each site's own fit already is under it.
    """

    content: Json
    changes_nothing: bool


@dataclass(frozen=True)
class Gathered:
    """What the centre knows before it sends points, by site.

    Attributes:
        outlines, fits: of the sites that were first sent points.
        active: those of them that the result is to rest on.
    """

    agreement: Letter
    outlines: Mapping[str, Letter]
    fits: Mapping[str, Letter]
    active: tuple[str, ...]


class Task(ABC):
    """A model without data."""

    @property
    @abstractmethod
    def description(self) -> dict[str, str]:
        """Text that is the same at the centre and at a site if their models are."""

    @property
    def prior(self) -> Json:
        """Any settings that only the centre needs."""
        return {}

    @abstractmethod
    def held(self, data: Any, guard: Guard, encoding: str | None, decimal: str | None) -> Held:
        """At a site: read its data."""

    @abstractmethod
    def agreement(self, outlines: Mapping[str, Letter]) -> Agreement:
        """At the centre. Raises an InputError that names sites whose data cannot be matched."""

    @abstractmethod
    def pooled(self, gathered: Gathered) -> Pooled:
        """At the centre."""


def difference(one: Mapping[str, Any], other: Mapping[str, Any], *labels: str) -> str:
    """Lines that show how two descriptions differ, under their two labels. Empty if they do not."""
    first, second = labels
    lines = []
    for key in dict.fromkeys([*one, *other]):
        old = str(one.get(key, "not given"))
        new = str(other.get(key, "not given"))
        if old == new:
            continue
        if "\n" in old and "\n" in new:
            changes = difflib.unified_diff(old.split("\n"), new.split("\n"), first, second, n=1)
            lines += [line.rstrip() for line in changes][:_MOST_CHANGED_LINES]
        else:
            lines += [f"{key}, {first}: {old}", f"{key}, {second}: {new}"]
    return "\n".join(lines)
