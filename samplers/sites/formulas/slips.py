"""Signs, in the columns themselves, that one site codes a variable otherwise than the rest.

The estimates show a slip only where it changes an effect. A column in other units, or with 1 and 2
for 0 and 1, shows in its mean and sd whatever its effect is.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

from combine.core.names import listed
from samplers.potentials.base.moments import DataMoments
from samplers.sites.post.letters import Letter

_FAR_RATIO = 5.0  # between two sds. Months for years, or grams for kilograms, give more.
_FAR_SHIFT = 2.0  # between two means, in the larger sd. Pounds for kilograms give about as much.
_ROUNDING = 1e-9  # in the variance of a column of zeros and ones, which its mean determines


class _Column(NamedTuple):
    mean: float
    sd: float

    @property
    def is_indicator(self) -> bool:
        return abs(self.sd**2 - self.mean * (1 - self.mean)) < _ROUNDING

    def is_far_from(self, other: "_Column") -> bool:
        if self.is_indicator or other.is_indicator:  # a level may well be rare at one site
            return self.is_indicator != other.is_indicator
        larger = max(self.sd, other.sd)
        is_rescaled = larger > _FAR_RATIO * min(self.sd, other.sd)
        return is_rescaled or abs(self.mean - other.mean) > _FAR_SHIFT * larger


def _odd_one_out(sites: Sequence[str], are_far: Callable[[str, str], bool]) -> str | None:
    """The site that is far from each of the others, if those are all alike. Of two, the second."""
    for site in reversed(sites):
        others = [other for other in sites if other != site]
        is_apart = others and all(are_far(site, other) for other in others)
        if is_apart and not any(are_far(*pair) for pair in combinations(others, 2)):
            return site
    return None


def in_columns(moments: Mapping[str, DataMoments], names: Sequence[str]) -> list[str]:
    """A caution for each site that has such columns. `names` are the design's, and the response."""
    found: dict[str, list[tuple[str, _Column, str, _Column]]] = {}
    for j, name in enumerate(names):
        varying = {
            site: _Column(own.means[j], own.sds[j]) for site, own in moments.items() if own.sds[j]
        }
        if site := _odd_column(varying):
            other = next(each for each in varying if each != site)
            found.setdefault(site, []).append((name, varying[site], other, varying[other]))

    cautions = []
    for site, ((name, own, other, usual), *rest) in found.items():
        also = f" So may {listed(each[0] for each in rest)}." if rest else ""
        cautions.append(
            f"The data of {site} disagree with the rest: {name!r} has the mean {own.mean:.3g} and "
            f"the sd {own.sd:.3g} there, but {usual.mean:.3g} and {usual.sd:.3g} at {other}. It "
            f"may be in other units, or coded otherwise.{also}"
        )
    return cautions


def _odd_column(columns: Mapping[str, _Column]) -> str | None:
    return _odd_one_out(list(columns), lambda one, other: columns[one].is_far_from(columns[other]))


def in_levels(outlines: Mapping[str, Letter]) -> list[str]:
    """A caution for each factor whose levels at one site are none of those at the others."""
    cautions = []
    for variable in next(iter(outlines.values())).part("levels").content:
        found = {
            site: set(map(str, outline.part("levels").part(variable).labels("found")))
            for site, outline in outlines.items()
        }
        several = {site: levels for site, levels in found.items() if len(levels) > 1}
        if site := _odd_levels(several):
            elsewhere = set().union(*(levels for each, levels in several.items() if each != site))
            cautions.append(
                f"The data of {site} disagree with the rest: {variable!r} has the levels "
                f"{listed(sorted(several[site]))} there, and {listed(sorted(elsewhere))} "
                "elsewhere. If those mean the same, spell them alike and start again."
            )
    return cautions


def _odd_levels(levels: Mapping[str, set[str]]) -> str | None:
    return _odd_one_out(list(levels), lambda one, other: levels[one].isdisjoint(levels[other]))
