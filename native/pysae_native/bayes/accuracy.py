"""Importance weights: how many draws they are worth, how heavy their tail is, and resampling by them."""

from __future__ import annotations

import math

import numpy as np

#: Above this Pareto shape, weighted means cannot be trusted (Vehtari and others 2024).
HEAVY_TAIL = 0.7


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1 along the last axis."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def effective_count(weights: np.ndarray) -> float:
    """The number of equally weighted draws that are as precise."""
    return float(weights.sum() ** 2 / (weights @ weights))


def resample(weights: np.ndarray, count: int, start: float) -> np.ndarray:
    """Systematic resampling from a `start` between 0 and 1: `count` positions in increasing order."""
    edges = np.cumsum(weights)
    return np.searchsorted(edges[:-1], (start + np.arange(count)) * edges[-1] / max(count, 1), side="right")


def pareto_smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (sets, draws) log weights: normalised weights with a smoothed upper tail, and each tail's shape k.

    The largest weights are replaced by the quantiles of a generalised Pareto law, fitted by the rule of
    Zhang and Stephens (2009). Vehtari and others (2024).
    """
    weights = normalised(log_weights)
    length = math.ceil(min(weights.shape[1] / 5, 3 * math.sqrt(weights.shape[1])))
    order = np.argsort(weights, axis=1)[:, -length - 1 :]
    tail = np.take_along_axis(weights, order, axis=1)
    excess = tail[:, 1:] - tail[:, :1]
    largest = excess[:, -1:]
    flat = largest[:, 0] <= 1e-12 * tail[:, 0]
    excess = np.where(flat[:, None], np.linspace(0, 1, length), excess / np.maximum(largest, 1e-300))
    quartile = np.maximum(excess[:, int(length / 4 + 0.5) - 1, None], 1e-100)
    count = 30 + int(math.sqrt(length))
    rates = 1 + (1 - np.sqrt(count / (np.arange(1, count + 1) - 0.5))) / (3 * quartile)
    shapes = np.column_stack([np.log1p(-rate[:, None] * excess).mean(axis=1) for rate in rates.T])
    profile = length * (np.log(-rates / shapes) - shapes - 1)
    rate = (normalised(profile) * rates).sum(axis=1, keepdims=True)
    shape = np.log1p(-rate * excess).mean(axis=1, keepdims=True)
    scale, shape = -shape / rate, (length * shape + 5) / (length + 10)
    quantiles = (
        scale * np.expm1(np.minimum(-shape * np.log1p(-(np.arange(length) + 0.5) / length), 50)) / shape
    )
    np.put_along_axis(weights, order[:, 1:], tail[:, :1] + largest * np.minimum(quantiles, 1.0), axis=1)
    return weights / weights.sum(axis=1, keepdims=True), np.where(flat, 0.0, shape[:, 0])
