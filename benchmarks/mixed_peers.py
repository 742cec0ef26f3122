"""A mixed model in NumPyro and in lme4, written apart from the code under test."""

import shutil
import subprocess

import numpy as np

from benchmarks.peers import nuts


def mixed_nuts(model, draws, centred=False, **settings):
    """The run, its draws of `model.names`, and its (draws, groups, q) effects."""
    import jax
    import jax.numpy as jnp
    from jax.scipy.special import log_ndtr

    fixed, q, groups = model.fixed, len(model.effect_names), len(model.groups)
    p, d = fixed.design.shape[1], len(fixed.names)
    columns, rows = np.triu_indices(q)

    def unpack(x):
        root = jnp.zeros((q, q)).at[rows, columns].set(x[d : d + len(rows)])
        log_diagonal = jnp.diag(root)
        root = root + jnp.diag(jnp.exp(log_diagonal) - log_diagonal)
        raw = x[d + len(rows) :].reshape(groups, q)
        inverse = jnp.linalg.inv(root) if q > 1 else 1 / root
        effects, standard = (raw, raw @ inverse.T) if centred else (raw @ root.T, raw)
        return root, inverse, log_diagonal, effects, standard

    def log_likelihood(eta, x):
        y = fixed.y
        if fixed.potential.name == "probit":
            return log_ndtr((2 * y - 1) * eta)
        if fixed.potential.name == "binomial":
            return y[:, 0] * log_ndtr(eta) + (y[:, 1] - y[:, 0]) * log_ndtr(-eta)
        count = y * eta - jnp.exp(eta)
        return jax.nn.log_sigmoid(-x[p]) + jnp.where(y > 0, count, jnp.logaddexp(x[p], count))

    def log_density(x):
        _, inverse, log_diagonal, effects, standard = unpack(x)
        eta = fixed.design @ x[:p] + fixed.offset + (model.slopes * effects[model.codes]).sum(1)
        # IW(I, q + 2), the Jacobian of the log-Cholesky factor, and the effects' normaliser.
        powers = -(2 * q + 3) + (q + 1 - np.arange(q)) - groups * centred
        squares = (x[:d] ** 2).sum() / 100**2 + (inverse**2).sum() + (standard**2).sum()
        return log_likelihood(eta, x).sum() + powers @ log_diagonal - squares / 2

    run = nuts(log_density, np.zeros(d + len(rows) + groups * q), draws, **settings)
    with jax.enable_x64():
        root, _, _, effects, _ = map(np.asarray, jax.vmap(unpack)(run.draws))
    shared = np.c_[run.draws[:, :d], (root @ root.transpose(0, 2, 1))[:, rows, columns]]
    return run, shared, effects


def glmer_seconds(toenail, points):
    """lme4's maximum likelihood fit with that many quadrature points; None without lme4."""
    code = f"""suppressMessages(library(lme4)); d <- read.csv(commandArgs(TRUE)[1])
    d$month <- as.vector(scale(d$month))
    model <- outcome ~ treatment * month + (1 | ID)
    f <- function() glmer(model, d, binomial("probit"), nAGQ={points})
    cat(median(replicate(3, system.time(suppressWarnings(f()))[["elapsed"]])))"""
    if not shutil.which("Rscript"):
        return None
    done = subprocess.run(["Rscript", "-e", code, toenail], capture_output=True, text=True)
    return None if done.returncode else float(done.stdout)
