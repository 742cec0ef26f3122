"""Each site runs its usual PyMC model, whole prior and all. Its own log density drives refine.

Needs PyMC. Usage: python -m examples.pymc_sites [nes1992.json.zip]
"""

import sys

import numpy as np
import pymc as pm
from pymc.model.transform.conditioning import remove_value_transforms

import combine
from examples.survey import sites


def site_model(design, y, prior_sd):
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, prior_sd, shape=design.shape[1])
        sigma = pm.HalfFlat("sigma")
        pm.Normal("y", design @ beta, sigma, observed=y)
    return model


def log_density_of(model):
    """Without PyMC's transforms, so that it is on the scale of the draws and has no Jacobian."""
    logp = remove_value_transforms(model).compile_logp()
    return lambda points: np.array([logp({"beta": x[:-1], "sigma": x[-1]}) for x in points])


def run(data, prior_sd=5.0):
    models = [site_model(design, y, prior_sd) for design, y in data]
    traces = [
        pm.sample(chains=2, cores=1, model=model, random_seed=k, progressbar=False)
        for k, model in enumerate(models)
    ]
    return combine.merge(
        traces,
        log_densities=[log_density_of(model) for model in models],
        names=["beta", "sigma"],  # the order of the columns that the log densities get
        bounds={"sigma": (0, None)},
        target="full-prior",
        prior={"beta": f"normal(0, {prior_sd})", "sigma": "flat"},
        rng=0,
    )


if __name__ == "__main__":
    print(run(sites(*sys.argv[1:])))
