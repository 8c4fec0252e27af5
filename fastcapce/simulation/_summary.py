"""A study's rows, reduced to one for each design, estimator and size."""

from typing import TYPE_CHECKING

import numpy as np

from fastcapce.simulation._measures import median_error
from fastcapce.simulation._rows import CELL, failed_fits, require_columns, require_once

if TYPE_CHECKING:
    import pandas


def summarize(rows: "pandas.DataFrame") -> "pandas.DataFrame":
    """Summarise the rows of `Study.run`.

    Returns
    -------
    pandas.DataFrame
        For each `design`, `estimator` and `n`: the `runs`, and the `failures` among them. Over the
        others, `mse_mean`, `mse_median` and `coverage`, each with its Monte Carlo standard error
        (`…_se`), and the mean `width` and `seconds`. Last, the number of `warnings`.
    """
    needed = [*CELL, "mse", "coverage", "seconds", "error"]
    require_columns(rows, needed)
    failed = failed_fits(rows)
    if "run" in rows:  # Designs may be pooled under one name, so only equal results are repeats.
        timed = rows.assign(seconds=rows["seconds"].where(rows["mse"].isna() & failed))
        require_once(timed, ["mse", "coverage", "seconds"])
    table = rows.reindex(columns=[*needed, "width", "warnings"]).assign(failed=failed)
    table.loc[failed, ["mse", "coverage", "width", "seconds"]] = np.nan
    summary = table.groupby(CELL, sort=False, observed=True).agg(
        runs=("failed", "size"),
        failures=("failed", "sum"),
        mse_mean=("mse", "mean"),
        mse_mean_se=("mse", "sem"),
        mse_median=("mse", "median"),
        mse_median_se=("mse", lambda own: median_error(own.dropna().to_numpy())),
        coverage=("coverage", "mean"),
        coverage_se=("coverage", "sem"),
        width=("width", "mean"),
        seconds=("seconds", "mean"),
        warnings=("warnings", "sum"),
    )
    return summary.reset_index()
