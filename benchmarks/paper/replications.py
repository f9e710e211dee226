"""Simulated responses, held as the columns of one array so that fits share factorisations."""

from itertools import product

import numpy as np

NOISE_MODELS = ("varying", "constant")
NOISE_LEVELS = (0.5, 0.75)


class Cells:
    """Every (noise model, signal, noise level) of a simulation."""

    def __init__(self, signals, sigma):
        self._signals, self._sigma = signals, sigma
        self.keys = list(product(NOISE_MODELS, signals, NOISE_LEVELS))

    def truth(self, x):
        """(points, cells, 1)."""
        return np.column_stack([self._signals[name](x) for _, name, _ in self.keys])[..., None]

    def draw(self, x, reps, rng):
        """(points, cells, reps) responses."""
        shapes = {"varying": self._sigma(x), "constant": np.ones(len(x))}
        scale = np.column_stack([level * shapes[model] for model, _, level in self.keys])
        return self.truth(x) + scale[..., None] * rng.normal(size=(*scale.shape, reps))

    def pmse(self, predictions, test):
        """(cells, reps) errors × 10³, from predictions with a column for each response."""
        errors = predictions.reshape(len(test), len(self.keys), -1) - self.truth(test)
        return 1e3 * np.mean(errors**2, axis=0)


def columns(responses):
    return responses.reshape(len(responses), -1)


def random_folds(n, rng, count=5):
    return rng.permutation(n) % count


def beside(ours, theirs):
    return f"{ours:.2f} ({theirs:.2f})"
