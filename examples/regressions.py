"""Robust, quantile and Poisson regression by row-wise EP, each in a fraction of a second."""

import numpy as np

from subposterior import fit


def main():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, 1000)
    table = {
        "x": x,
        "spoilt": np.where(rng.random(1000) < 0.1, 40, 1 + 2 * x + rng.normal(size=1000)),
        "fanning": 1 + x * rng.exponential(size=1000),
        "count": rng.poisson(np.exp(0.5 + 0.8 * x)),
    }
    slopes = {}
    for response, family, truth in [
        ("spoilt", "student-t(df=2)", 2),
        ("fanning", "quantile(0.9)", np.log(10)),
        ("count", "poisson", 0.8),
    ]:
        post = fit(table, f"{response} ~ x", family=family, method="glm-ep", rng=0)
        slopes[family] = post, truth
        print(f"{family}: slope {post.mean[1]:.2f} +- {post.sd[1]:.2f}; truly {truth:.2f}")
    return slopes


if __name__ == "__main__":
    main()
