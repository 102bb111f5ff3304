"""The entry point for long tables."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, Literal

from panelgpu._arrays import apply_weight_trend, fit_panel
from panelgpu._data.scalars import takes_device_scalars
from panelgpu._options import Method, Options, Rank, Route, StandardError, check_weight_trend

if TYPE_CHECKING:
    from panelgpu._report.result import Result


@takes_device_scalars
def estimate(
    data: Any,
    outcome: Hashable,
    unit: Hashable,
    time: Hashable,
    *,
    treatment: Hashable = None,
    adoption: Any = None,
    never: Any = None,
    method: Method = "factor",
    rank: Rank = "auto",
    fixed_effects: bool = True,
    se: StandardError = "placebo",
    covariates: Iterable[Hashable] | str | None = None,
    unit_covariates: Iterable[Hashable] | str | None = None,
    cluster: Any = None,
    weights: Any = None,
    weight_trend: bool | Literal["auto"] = "auto",
    anticipation: int = 0,
    reversals: Literal["error", "absorb", "while_on"] = "error",
    absent: Literal["missing", "zero"] = "missing",
    aggregate: Literal["sum", "mean", "count"] | None = None,
    freq: str | None = None,
    time_format: str | None = None,
    svd: Route = "auto",
    device: str | None = None,
    memory_limit: int | str | None = None,
    seed: int = 0,
    progress: bool = True,
) -> "Result":
    """Estimate treatment effects from a long table, with a row for each unit and period.

    Missing untreated cells are filled from the model. Units and periods for which nothing can
    be estimated are left out with a warning, and listed in ``Result.dropped``.

    Parameters
    ----------
    data : DataFrame, path or stream
        A pandas, polars or pyarrow table, or a dict of columns, in any row order. Or something to
        read the used columns from, in batches: a file that the command line reads, a folder of
        Parquet files, an Arrow dataset or stream, a DuckDB relation or a lazy frame.
    outcome, unit, time : column names
        Time may be numbers, dates, periods, an ordered categorical, or text with a clear order
        such as "2019Q1" or "Mar 2019".
    treatment : column name, optional
        0/1, true/false or yes/no for each row. Give either this or ``adoption``.
    adoption : column name, or dict or Series by unit, optional
        Each unit's first treated period. Never treated is blank, inf, "never", a date after the
        panel, or 0 where 0 cannot be a period. Units that a dict or Series omits are never treated.
    never : value or list of values, optional
        What else means never treated in ``adoption``. When given, 0 does only if listed.
    method : {"factor", "blend"}
        The paper's forecast, or an average of it with ridge forecasts that trust recent periods
        more. The blend is the more accurate on real panels.
    rank : int or "auto"
        Number of factors besides the fixed effects. It is capped, with a warning, for a cohort
        or a period that cannot carry it.
    fixed_effects : bool
        Whether the model has unit and period effects. With them, rank 0 is
        difference-in-differences. Without them the blend shrinks a unit's level towards the
        controls'.
    se : {"placebo", "heteroskedastic", "homoskedastic"}
        Kind of standard error. Only "placebo" allows for serially correlated noise.
    covariates : list of column names, optional
        Their slopes are estimated jointly with the factors, from untreated cells. A categorical
        or text column becomes an indicator for each of its values but the first.
    unit_covariates : list of column names, optional
        Traits that do not change over time, as numbers or categories. Each gets a path over time
        of its own.
    cluster : column name, or Series or dict by unit, optional
        Averages and the pre-trend check allow for shocks that the units of a cluster share. Give
        it when treatment goes to whole clusters, as a state's law does to its counties.
    weights : column name, or Series or dict by unit, optional
        Weights of the treated cells in averages. Give the never-treated units theirs too.
    weight_trend : "auto" or bool
        Whether counterfactuals let heavy units follow a path of their own. "auto" does so, with
        a warning, if the never treated show that the weighted average is biased without it.
    anticipation : int
        Number of periods before adoption that count as affected.
    reversals : {"error", "absorb", "while_on"}
        Refuse treatment that switches off, or count a unit as exposed from its first treatment.
        "while_on" fits in the same way, but averages only the cells in which treatment is on, and
        gives the later ones in `Result.carryover`.
    absent : {"missing", "zero"}
        Whether the outcome of a unit and period with no row is unknown or 0. Counts and sums
        grouped from records of sales or events need "zero".
    aggregate : {"sum", "mean", "count"}, optional
        Combine the outcomes of a unit and period that has several rows, skipping blanks.
        Covariates are averaged, and the cell is treated if any of its rows is. Weights that differ
        within it are a survey's: they weight its means, and it weighs their sum.
    freq : str, optional
        Put dates and time stamps in periods: a pandas period alias such as "D", "W", "M" or "Q".
    time_format : str, optional
        ``strptime`` format of time or adoption text whose order is otherwise unclear.
    svd, device, seed
        As in `staggered`.
    memory_limit : int or str, optional
        As in "2GB". A panel that needs more is kept in temporary files, and fitted in pieces.
    progress : bool
        Whether long work shows a progress bar in a terminal or notebook.

    Returns
    -------
    Result
        Averages, cells, summary and plots under the table's own labels.

    Raises
    ------
    PanelError
        If the table cannot be used. The message names the column, unit, period and remedy.

    Warns
    -----
    AlwaysTreatedWarning, DroppedDataWarning, RankWarning, ConvergenceWarning, WeightWarning
    ExtrapolationWarning
    """
    arguments = dict(locals())
    # Imported here so that `import panelgpu` does not load pandas.
    from panelgpu._report.result import Result
    from panelgpu._tables.layout import Layout
    from panelgpu._tables.panel import read_panel

    check_weight_trend(weight_trend, weights is not None)
    options = Options.among(arguments | {"missing": "fill", "cap_rank": True})
    layout = Layout.among(arguments | {"memory_limit": options.limit})
    panel = read_panel(data, layout, unit_effects=options.fixed_effects, progress=progress)
    fit = fit_panel(
        panel.outcome,
        panel.adoption,
        options,
        covariates=panel.covariates or None,
        unit_covariates=panel.unit_covariates,
        cluster=panel.clusters,
        labels=panel.labels,
        **panel.clock,
    )
    return Result(apply_weight_trend(fit, panel.weights, weight_trend), panel)
