"""A study's rows, reduced to one for each design, estimator and size."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas

_CELL = ["design", "estimator", "n"]


def summarize(rows: "pandas.DataFrame") -> "pandas.DataFrame":
    """Summarise the rows of `Study.run`.

    Returns
    -------
    pandas.DataFrame
        For each `design`, `estimator` and `n`: the `runs`, and the `failures` among them. Over the
        others, `mse_mean`, `mse_median` and `coverage`, each with its Monte Carlo standard error
        (`…_se`), and the mean `width` and `seconds`. Last, the number of `warnings`.
    """
    needed = [*_CELL, "mse", "coverage", "seconds", "error"]
    if missing := [name for name in needed if name not in getattr(rows, "columns", ())]:
        raise ValueError(f"rows must be a study's table, but lacks the columns {missing}.")
    failed = rows["error"].notna() & (rows["error"] != "")
    table = rows.reindex(columns=[*needed, "width", "warnings"]).assign(failed=failed)
    table.loc[failed, ["mse", "coverage", "width", "seconds"]] = np.nan
    summary = table.groupby(_CELL, sort=False, observed=True).agg(
        runs=("failed", "size"),
        failures=("failed", "sum"),
        mse_mean=("mse", "mean"),
        mse_mean_se=("mse", "sem"),
        mse_median=("mse", "median"),
        mse_median_se=("mse", _median_error),
        coverage=("coverage", "mean"),
        coverage_se=("coverage", "sem"),
        width=("width", "mean"),
        seconds=("seconds", "mean"),
        warnings=("warnings", "sum"),
    )
    return summary.reset_index()


def _median_error(values: "pandas.Series") -> float:
    """Scale a distribution-free interval for the median, whose rank has a variance of n/4."""
    present = values.dropna().to_numpy()
    if len(present) < 2:
        return np.nan
    reach = min(len(present) ** -0.5, 0.5)
    low, high = np.quantile(present, [0.5 - reach, 0.5 + reach])
    return float((high - low) / (4 * reach * len(present) ** 0.5))
