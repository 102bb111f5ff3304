"""Counterfactuals and confidence intervals for panels with staggered adoption."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

# Each public name and its module. Names load on first use, so that the command line can catch
# Ctrl-C before NumPy and SciPy start. A new name goes here and among the imports below.
_HOMES = {
    "AlwaysTreatedWarning": "_errors",
    "Assumptions": "_analysis.comparison",
    "Average": "_analysis.estimates",
    "Comparison": "_analysis.comparison",
    "ConvergenceWarning": "_errors",
    "DeviceError": "_errors",
    "Diagnostics": "_model.diagnostics",
    "Dropped": "_tables.repairs",
    "DroppedDataWarning": "_errors",
    "ExtrapolationWarning": "_errors",
    "Fit": "_fit",
    "InfluenceWarning": "_errors",
    "PanelError": "_errors",
    "PanelWarning": "_errors",
    "Pretrend": "_analysis.pretrend",
    "PretrendTable": "_report.pretrend",
    "RankError": "_errors",
    "RankWarning": "_errors",
    "Result": "_report.result",
    "Significance": "_analysis.significance",
    "WeightWarning": "_errors",
    "backtest": "_studies.backtest",
    "estimate": "_estimate",
    "four_block": "_arrays",
    "plot_power": "_studies.plot",
    "power": "_studies.power",
    "simulate": "simulate",
    "staggered": "_arrays",
}

if TYPE_CHECKING:
    from . import simulate as simulate
    from ._analysis.comparison import Assumptions as Assumptions
    from ._analysis.comparison import Comparison as Comparison
    from ._analysis.estimates import Average as Average
    from ._analysis.pretrend import Pretrend as Pretrend
    from ._analysis.significance import Significance as Significance
    from ._arrays import four_block as four_block
    from ._arrays import staggered as staggered
    from ._errors import AlwaysTreatedWarning as AlwaysTreatedWarning
    from ._errors import ConvergenceWarning as ConvergenceWarning
    from ._errors import DeviceError as DeviceError
    from ._errors import DroppedDataWarning as DroppedDataWarning
    from ._errors import ExtrapolationWarning as ExtrapolationWarning
    from ._errors import InfluenceWarning as InfluenceWarning
    from ._errors import PanelError as PanelError
    from ._errors import PanelWarning as PanelWarning
    from ._errors import RankError as RankError
    from ._errors import RankWarning as RankWarning
    from ._errors import WeightWarning as WeightWarning
    from ._estimate import estimate as estimate
    from ._fit import Fit as Fit
    from ._model.diagnostics import Diagnostics as Diagnostics
    from ._report.pretrend import PretrendTable as PretrendTable
    from ._report.result import Result as Result
    from ._studies.backtest import backtest as backtest
    from ._studies.plot import plot_power as plot_power
    from ._studies.power import power as power
    from ._tables.repairs import Dropped as Dropped
else:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = _import_module(f"{__name__}.{_HOMES[name]}")
        globals()[name] = module if _HOMES[name] == name else getattr(module, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__} - {"TYPE_CHECKING"})
