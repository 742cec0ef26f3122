"""The worst error of each potential's tilted moments over a grid of cavities."""

import itertools

from joblib import Parallel, delayed

from tests.test_potentials import CASES, worst_error

CAVITIES = list(
    itertools.product([-30, -8, -2.5, 0, 1, 5, 30], [1e-6, 1e-4, 1e-2, 0.3, 4, 100, 1e4], [1, 0.3])
)

if __name__ == "__main__":
    errors = Parallel(-1)(delayed(worst_error)(name, CAVITIES) for name in CASES)
    for name, (closed, numerical) in zip(CASES, errors, strict=True):
        print(f"{name:16} closed form {closed:.0e}  quadrature {numerical:.0e}")
