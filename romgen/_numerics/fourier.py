"""Periodic functions, held by their values at evenly spaced phases from zero."""

import functools

import numpy as np


def phases(count: int) -> np.ndarray:
    """The phases of the samples, in radians."""
    return 2 * np.pi * np.arange(count) / count


def harmonics(values: np.ndarray) -> np.ndarray:
    """The rows c_k for which the function is Re Σ c_k exp(i k θ), from k = 0."""
    coefficients = 2 * np.fft.rfft(values, axis=0) / len(values)
    coefficients[0] /= 2
    if len(values) % 2 == 0:  # the samples see only the cosine of the last harmonic
        coefficients[-1] /= 2
    return coefficients


def at_phases(values: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The function at other phases."""
    coefficients = harmonics(values)
    return (np.exp(1j * np.outer(angles, np.arange(len(coefficients)))) @ coefficients).real


@functools.cache
def differentiation_matrix(count: int) -> np.ndarray:
    """The matrix that takes the samples to those of the derivative by the phase."""
    orders = np.arange(count // 2 + 1)[:, None]
    return np.fft.irfft(1j * orders * np.fft.rfft(np.eye(count), axis=0), count, axis=0)
