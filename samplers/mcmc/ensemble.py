"""emcee, for any log density, with its burn-in and thinning chosen from the run itself."""

import numpy as np

from samplers.mcmc.chains import Chains, starting_points
from samplers.models.base import Unbounded

_LENGTH = 50  # least draws from each walker, for R-hat
_MOST_DOUBLINGS = 4


def sample_emcee(target: Unbounded, draws: int, rng: np.random.Generator) -> Chains:
    """At least `draws` draws, thinned to be nearly independent. Each walker counts as a chain."""
    import emcee

    modes = target.model.approximations(rng)
    frame, d = modes[0], len(modes[0].mean)
    walkers = max(32, 4 * d)
    # Differential evolution mixes faster than the stretch move; at full length it hops modes.
    moves = [
        (emcee.moves.DEMove(), 0.75),
        (emcee.moves.DEMove(gamma0=1.0), 0.05),
        (emcee.moves.StretchMove(), 0.2),
    ]
    sampler = emcee.EnsembleSampler(
        walkers, d, lambda z: target.log_density(frame.colour(z)), moves=moves, vectorize=True
    )
    state = emcee.State(
        frame.whiten(starting_points(target, modes, walkers, rng)),
        random_state=np.random.RandomState(rng.integers(2**32)).get_state(),
    )
    steps = 150 + 50 * d
    for _ in range(_MOST_DOUBLINGS):
        sampler.reset()
        state = sampler.run_mcmc(state, steps, skip_initial_state_check=True)
        with np.errstate(all="ignore"):
            times = sampler.get_autocorr_time(discard=steps // 4, tol=0)
        time = float(np.nan_to_num(times, nan=steps).max())
        if steps > 20 * time:
            break
        steps *= 2
    sampler.reset()
    thinning = int(np.clip(np.ceil(time), 1, 50 + 10 * d))
    length = max(-(-draws // walkers), _LENGTH)
    sampler.run_mcmc(state, length, thin_by=thinning, skip_initial_state_check=True)
    return Chains.diagnosed(frame.colour(sampler.get_chain().swapaxes(0, 1)))
