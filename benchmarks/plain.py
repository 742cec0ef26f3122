"""The density products' Metropolis walk in plain NumPy, with every weight computed whole."""

import numpy as np


def plain_walk(draws, log_factors, candidates, log_uniforms, kernel_variances, mean_precisions):
    def log_weight(rows, i):
        mean = draws[rows].mean(axis=0)
        kernels = -np.square(draws[rows] - mean).sum() / (2 * kernel_variances[i])
        return kernels + log_factors[rows].sum() - mean_precisions[i] * (mean @ mean) / 2

    rows, means = candidates[0], []
    for i, thresholds in enumerate(log_uniforms):
        current = log_weight(rows, i)
        for k, threshold in enumerate(thresholds):
            proposed = rows.copy()
            proposed[k] = candidates[i + 1, k]
            if threshold < (weight := log_weight(proposed, i)) - current:
                rows, current = proposed, weight
        means.append(draws[rows].mean(axis=0))
    return np.array(means)
