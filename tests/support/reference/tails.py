"""The measured tails of a cell's error, for when Student's t does not describe the controls'."""

import numpy as np

from .forecasts import forecast
from .noise_ratio import typical_cells

EDGES = np.geomspace(1, 1e4, 301)
CLEAR = 2.5  # standard errors of skewness or kurtosis


def left_out(z, count):
    """Each error over the deviation of the others in its cell."""
    return z * np.sqrt((count - 1) / np.maximum(count - z**2, 1e-6))


def design_effect(z):
    """Of a control's sum over time. ``z`` is cells x N."""
    return max(np.sum(z.sum(axis=0) ** 2) / np.sum(z**2), 1)


def measure(noise):
    """The tails below and above 0; None if skewness and kurtosis are a Gaussian's."""
    cells = typical_cells(noise.panel)
    precision = np.array([forecast(noise.panel, *cell).precision for cell in cells])
    z = np.array([noise.standardized(*cell) / np.sqrt(noise.variance(*cell)) for cell in cells])
    z, n = -z * np.sqrt(precision), np.count_nonzero(precision)  # outcomes less forecasts
    skewness, kurtosis = np.sum(z**3) / np.sum(z**2), np.sum(z**4) / np.sum(z**2) - 3
    effective = n / design_effect(z)
    if max(abs(skewness) / np.sqrt(6 / effective), kurtosis / np.sqrt(24 / effective)) < CLEAR:
        return None
    z = left_out(z, precision.sum(axis=1, keepdims=True))
    return knots(-z, n), knots(z, n)


def knots(z, n):
    """Logs of some z and of ``(1 + errors beyond z) / (1 + n)``. A power of z follows the last."""
    beyond = np.array([np.sum(z > edge) for edge in EDGES])
    used = np.sum(beyond > 0) + 1
    logs, chances = np.log(EDGES[:used]), np.log((1 + beyond[:used]) / (1 + n))
    return np.append(logs, logs[-1] + 700 * hill(z, n)), np.append(chances, chances[-1] - 700)


def hill(z, n):
    """The mean log excess of the largest ``sqrt(n)`` errors, each in the middle of its bin."""
    edge = max((x for x in EDGES if np.sum(z > x) >= max(np.sqrt(n), 10)), default=EDGES[0])
    step = np.log(EDGES[1] / EDGES[0])
    bins = np.floor(np.log(z[z > edge] / edge) / step)
    return step * max(np.mean(bins + 0.5), 1) if bins.size else step


def heavier(students, tails, alpha):
    """On each side, the wider of Student's interval and the measured one, and the larger p."""
    if tails is None:
        return students
    estimate, error = students["estimate"], students["std_error"]
    below, above = (np.exp(np.interp(-np.log(alpha / 2), -p, z)) for z, p in tails)
    chances = [np.exp(np.interp(np.log(np.abs(estimate / error)), z, p)) for z, p in tails]
    p_value = np.minimum(2 * np.where(estimate < 0, *chances), 1)
    return students | {
        "lower": np.minimum(students["lower"], estimate - above * error),
        "upper": np.maximum(students["upper"], estimate + below * error),
        "p_value": np.maximum(students["p_value"], p_value),
    }
