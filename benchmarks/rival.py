"""NumPyro's NUTS on a probit regression, with the best settings that we found for it.

It has a device for each of two cores, float64, a dense mass matrix, whitened coefficients (so that
a short warm-up will do), and a choice of link: "usual" is JAX's `log_ndtr`, and "tuned" is
log(erfc), which is several times faster and underflows only 38 sds out.

As a program it imports nothing of ours: python -m benchmarks.rival LINK CSV PRIOR_NPZ DRAWS_NPY
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, log_ndtr
from numpyro.infer import NUTS

CORES, WARM_UP = 2, 200
LINKS = {"tuned": lambda x: jnp.log(erfc(-x / np.sqrt(2))), "usual": log_ndtr}
jax.config.update("jax_num_cpu_devices", CORES)
jax.config.update("jax_enable_x64", True)


def _chain(key, signed, link, centre, standardiser, draws):
    rough_precision = signed.T @ signed / 2 + standardiser.T @ standardiser
    axes = jnp.linalg.inv(jnp.linalg.cholesky(rough_precision))
    columns = axes @ signed.T

    def energy(u):
        return jnp.square(standardiser @ (u @ axes - centre)).sum() / 2 - link(u @ columns).sum()

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, state.z

    kernel = NUTS(potential_fn=energy, dense_mass=True)
    state = kernel.init(key, WARM_UP, jnp.zeros(len(centre)), (), {})
    return jax.lax.scan(step, state, length=WARM_UP + draws)[1][WARM_UP:] @ axes


def compiled_nuts(link, designs, ys, centre, standardiser, draws):
    """A function from a seed to (chains, draws, p), with a chain for each design and y.

    Under the prior, standardiser @ (coefficients - centre) is standard normal.
    """
    signed = np.array(designs) * (2 * np.array(ys) - 1)[..., None]
    signed = signed.reshape(CORES, -1, *signed.shape[1:])

    def in_turn(*parts):
        return jax.lax.map(
            lambda part: _chain(*part, LINKS[link], centre, standardiser, draws), parts
        )

    def keys(seed):
        return jax.random.split(jax.random.PRNGKey(seed), signed.shape[:2])

    run = jax.pmap(in_turn).lower(keys(0), signed).compile()
    return lambda seed: np.concatenate(np.asarray(run(keys(seed), signed)))


def main(link, table, prior, out):
    import pandas as pd

    data, prior = pd.read_csv(table), np.load(prior)
    y = data.pop("y").to_numpy()
    run = compiled_nuts(link, [data] * CORES, [y] * CORES, **prior, draws=2500)
    np.save(out, run(0))


if __name__ == "__main__":
    main(*sys.argv[1:])
