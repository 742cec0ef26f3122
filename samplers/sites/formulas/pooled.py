"""The centre's regression. It has no rows, and its prior comes from the sites' moments."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from combine.result.posterior import Posterior
from samplers.fitting.sources import Formula
from samplers.models.formulas.building import notes_on_moments
from samplers.models.formulas.prediction import Predictor
from samplers.models.regression.model import Regression
from samplers.models.regression.priors import regression_prior
from samplers.potentials import find_potential
from samplers.potentials.base.moments import DataMoments
from samplers.sites.formulas import slips
from samplers.sites.formulas.influence import cautions_on_prior
from samplers.sites.plain import PlainPooled
from samplers.sites.post.letters import Json, Letter
from samplers.sites.task import Gathered
from samplers.tables.columns import look_alikes
from samplers.tables.design import Designer, note_on_outcomes


def stored_fit(model: Regression, designer: Designer) -> Json:
    """The parts of a site's fit from which the centre makes the prior, and a predictor."""
    design = {"kinds": designer.kinds, "facts": designer.facts, "levels": designer.levels}
    return {"moments": stored_moments(model.moments), "design": design}


def stored_moments(moments: DataMoments) -> Json:
    return {
        "weight": moments.rows,
        "means": moments.means.tolist(),
        "sds": moments.sds.tolist(),
        "response_total": moments.y_total,
        "log_exposure": moments.log_exposure,
        "mean_offset": moments.mean_offset,
        "covariance_root": moments.root.tolist(),
    }


def read_moments(part: Letter, columns: int) -> DataMoments:
    """The inverse of `stored_moments`, for a design with so many columns."""
    return DataMoments(
        rows=part.number("weight"),
        means=part.numbers("means", columns + 1),
        sds=part.numbers("sds", columns + 1),
        y_total=part.number("response_total"),
        log_exposure=part.number("log_exposure"),
        mean_offset=part.number("mean_offset"),
        root=part.numbers("covariance_root", columns, columns),
    )


@dataclass(frozen=True, eq=False)
class Fixed:
    """A formula's fixed part, as `fit` would have it from the rows of some sites in one table.

    Attributes:
        model: without the rows.
        notes: on the sites' data.
    """

    model: Regression
    predictor: Predictor
    notes: tuple[str, ...]

    @classmethod
    def of(cls, source: Formula, gathered: Gathered, sites: tuple[str, ...]) -> "Fixed":
        first = gathered.fits[sites[0]]
        designer = _designer(source, first.part("design"))
        formula = designer.formula
        has_trials = formula.has_trials or gathered.agreement.truth("proportions")
        potential = find_potential(source.family, has_trials)

        p = len(first.part("moments").numbers("covariance_root", None, None))
        names = first.texts("names")[:p]
        by_site = {site: read_moments(gathered.fits[site].part("moments"), p) for site in sites}
        moments = DataMoments.pooled(list(by_site.values()))
        prior = regression_prior(potential, moments, names, source.prior_sd)
        y = np.empty((0, 2) if potential.counts_trials else 0)
        model = Regression(potential, np.empty((0, p)), y, np.empty(0), prior, names)

        response = formula.response.text
        outlines = {site: gathered.outlines[site] for site in sites}
        notes = slips.in_columns(by_site, (*names, response)) + slips.in_levels(outlines)
        notes += _notes_on_gaps(outlines)
        for variable, levels in designer.levels.items():
            if variable == response:
                notes.append(note_on_outcomes(response, levels))
            notes += look_alikes(variable, levels)
        notes += [*formula.notes, *notes_on_moments(moments, potential, response, names)]
        return cls(model, Predictor(designer, potential), tuple(notes))


def _designer(source: Formula, design: Letter) -> Designer:
    """The formula is the centre's own. A site supplies only what was learned."""
    kinds: dict[str, Any] = design.part("kinds").content
    formula = source.parsed(list(kinds))
    levels = design.part("levels")
    by_variable = {variable: levels.labels(variable) for variable in levels.content}
    return Designer(formula, kinds, design.part("facts").content, by_variable)


def _notes_on_gaps(outlines: Mapping[str, Letter]) -> list[str]:
    counts = {site: outline.count("dropped") for site, outline in outlines.items()}
    dropped = ", ".join(f"{count:,} at {site}" for site, count in counts.items() if count)
    return [f"Dropped rows with missing values: {dropped}."] if dropped else []


class PooledRegression(PlainPooled):
    """Its result can predict."""

    def __init__(self, source: Formula, gathered: Gathered) -> None:
        self._fixed = Fixed.of(source, gathered, gathered.active)
        super().__init__(self._fixed.model, gathered.fits)

    def reported(self, posterior: Posterior, replies: Mapping[str, Letter]) -> Posterior:
        posterior = replace(super().reported(posterior, replies), predictor=self._fixed.predictor)
        sketched = partial(self.sketched, list(replies))
        on_prior = cautions_on_prior(self._fixed.model, sketched, posterior)
        return posterior.noting(cautions=[*on_prior, *self._fixed.notes])
