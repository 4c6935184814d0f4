"""Signs that the errors of the data are not independent, as the intervals assume."""

import numpy as np

from multiscale.fitting.objective import Objective

# A series is judged if it has so many values.
_FEWEST = 6
# Residuals below this share of the data are those of the solver or of rounding.
_EXACT = 1e-5
# The correlation of n neighbouring pairs counts if it is over the first figure, and over the second
# by the root of n. Chance gives that less than once in a hundred fits.
_CORRELATED = 0.3
_BY_CHANCE = 2.2
# Least squares hardly sees a value that is so many times below the largest.
_DECADES = 1e4


def residual_warnings(objective: Objective, point: np.ndarray) -> list[str]:
    """Of series that look cumulative, or whose residuals are correlated from row to row."""
    data = objective.data
    fitted = objective.fitted(point)
    misfit = np.full(data.values.shape, np.nan)
    misfit[objective.seen] = objective.residuals(point)

    cumulative = []
    # By column of the table: the products of neighbouring residuals, each series scaled to 1.
    pairs: dict[str, list[np.ndarray]] = {}
    for column, series in enumerate(data.series):
        rows = data.in_time(column)
        rows = rows[~data.is_below[rows, column]]
        values = data.values[rows, column]
        means = fitted[rows, column]
        if len(rows) < _FEWEST or np.abs(values - means).max() <= _EXACT * np.abs(values).max():
            continue
        is_level = np.isnan(data.since[rows, column]).all()
        if is_level and _is_cumulative(data.times[rows], values, means):
            cumulative.append(series.name)

        residuals = misfit[rows, column]
        root_mean_square = np.sqrt(np.mean(residuals**2)) or 1.0
        scaled = residuals / root_mean_square
        pairs.setdefault(series.name, []).append(scaled[1:] * scaled[:-1])

    warnings = []
    if names := ",".join(dict.fromkeys(cumulative)):
        warnings.append(
            f"The counts of {names} never fall, so they may be cumulative. Their errors then add "
            f"up, and the intervals are far too narrow. Fit their changes: --differences {names}."
        )
    for name, products in pairs.items():
        every = np.concatenate(products)
        least = max(_CORRELATED, _BY_CHANCE / np.sqrt(len(every)))
        if name not in cumulative and (correlation := every.mean()) > least:
            warnings.append(
                f"Neighbouring residuals of {name} are correlated, by {min(correlation, 1):.2f}, "
                "so the intervals are too narrow. The model may miss a pattern. If the values are "
                f"running totals, fit their changes: --differences {name}."
            )
    return warnings


def _is_cumulative(times: np.ndarray, values: np.ndarray, means: np.ndarray) -> bool:
    """Whole numbers at distinct times that never fall, of something that only grows."""
    only_grows = np.diff(means).min() >= -_EXACT * np.abs(means).max()
    never_fall = np.diff(values).min() >= 0 and values[-1] > values[0]
    are_distinct = np.diff(times).all()
    are_whole = not np.any(values % 1)
    return bool(only_grows and never_fall and are_distinct and are_whole)


def decade_notes(objective: Objective) -> list[str]:
    """Advice on the loss, for positive series that span many decades."""
    if objective.loss != "squares" or objective.is_logarithmic:
        return []
    wide = []
    for series, column in zip(objective.data.series, objective.data.values.T, strict=True):
        values = column[np.isfinite(column)]
        if len(values) and 0 < _DECADES * values.min() < values.max():
            wide.append(series.name)
    return [
        f"{name} spans over four decades, and least squares sees only its largest values. If its "
        "errors are relative, use --loss log."
        for name in dict.fromkeys(wide)
    ]
