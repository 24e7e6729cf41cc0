"""Gomes's two steps: draw from a Gaussian kernel density, then reduce the draws by k-means."""

import warnings

import numpy as np

from wattherd.domain.arrays import Floats, Ints

_ROUNDS = 8


def draw_kde(points: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Floats:
    """`count` rows from the kernel density of the weighted rows of `points`.

    The kernel has the points' own covariance, times Scott's factor, so a whole day's hours move
    together. Draws are shrunk towards the mean by as much as the kernel widens them.
    """
    weights = weights / weights.sum()
    mean = weights @ points
    centred = points - mean
    bandwidth = (weights @ weights) ** (1 / (min(points.shape) + 4))
    if len(points) > points.shape[1]:
        variances, axes = np.linalg.eigh((centred.T * weights) @ centred)
        root = (axes * np.sqrt(np.maximum(variances, 0))).T
    else:
        root = centred * np.sqrt(weights)[:, None]
    noise = bandwidth * rng.standard_normal((count, len(root))) @ root
    draws = centred[draw_rows(weights, count, rng)] + noise
    return np.asarray(mean + (draws - draws.mean(axis=0)) / np.hypot(1, bandwidth))


def draw_rows(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Row numbers in random order, each as often as its weight says, give or take one."""
    total = np.cumsum(weights)
    picks = np.searchsorted(total, (np.arange(count) + rng.random()) * total[-1] / count, "right")
    return rng.permutation(np.minimum(picks, len(weights) - 1))


def cluster(features: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Each row's cluster by k-means, the largest being 0. Fewer than `count` if rows repeat."""
    from scipy.cluster.vq import kmeans2

    _, distinct = np.unique(features @ rng.random(features.shape[1]), return_index=True)
    seeds = features[rng.choice(distinct, min(count, len(distinct)), replace=False)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # An emptied cluster is dropped below.
        _, labels = kmeans2(features, seeds, iter=_ROUNDS, minit="matrix", check_finite=False)
    rank = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))
    return np.asarray(rank[labels], dtype=np.int64)


def centroids(draws: Floats, labels: Ints) -> tuple[Floats, Floats]:
    """Each cluster's mean draw, and its share of the draws."""
    members = (labels == np.arange(labels.max() + 1)[:, None]).astype(np.float64)
    sizes = members.sum(axis=1)
    # The last bits depend on the CPU's BLAS kernel, and would break ties in plans and bids.
    return (members @ draws / sizes[:, None]).round(6), sizes / len(labels)


def quantiles_of(draws: Floats, levels: tuple[float, ...]) -> Floats:
    """Level × column. One sort, which is several times faster here than `np.quantile`."""
    ordered = np.sort(draws, axis=0)
    place = np.clip(np.array(levels) * (len(draws) + 1) - 1, 0, len(draws) - 1)
    below, above = ordered[np.floor(place).astype(int)], ordered[np.ceil(place).astype(int)]
    return np.asarray(below + (above - below) * (place % 1)[:, None])
