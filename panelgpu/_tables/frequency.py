"""Put time stamps in periods, for ``freq=``."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._tables.instants import DATE, as_dates
from panelgpu._tables.labels import show_some
from panelgpu._tables.timeline import order_periods

_CLOCK = r"[ T]+\d{1,2}:\d\d.*$"


def read_frequency(freq: Any) -> Any:
    """The offset that a period alias stands for."""
    try:
        offset = pd.Period("2000", freq=freq).freq
        if offset.n > 0:
            return offset
    except (ValueError, TypeError, AttributeError):
        pass
    raise PanelError(
        f"freq= is one of pandas' period aliases, such as 'h', 'D', 'W', 'M', 'Q' or 'Y', not "
        f"{freq!r}."
    )


def coarsen(stamps: pd.Series, freq: Any, time_format: str | None) -> pd.Series:
    """Drop what is finer than ``freq`` needs, so that few distinct labels are left to read."""
    period = pd.Period("2000", freq=read_frequency(freq).base)
    whole_days = (period + 1).start_time - period.start_time >= pd.Timedelta(days=1)
    if isinstance(stamps.array, pd.arrays.DatetimeArray):
        # Periods follow the clock on the wall.
        return stamps.dt.tz_localize(None).dt.floor("D" if whole_days else period.freq)
    is_text = stamps.dtype != "category" and pd.api.types.infer_dtype(stamps) == "string"
    if is_text and whole_days and time_format is None:
        return stamps.str.replace(_CLOCK, "", regex=True)
    return stamps


def in_periods(labels: pd.Index, name: Hashable, freq: Any, time_format: str | None) -> pd.Index:
    """The period that holds each of some distinct labels."""
    offset = read_frequency(freq)
    timeline, positions = order_periods(labels, name, time_format, None)
    found = []
    for _, moments in timeline.readings:
        dates = as_dates(moments)
        if (dates.scale != DATE).any():
            raise PanelError(
                f"freq= needs dates, and the time column {name!r} holds "
                f"{show_some(timeline.labels[dates.scale != DATE])}. Convert it, as with "
                "pandas.to_datetime."
            )
        for micros in (dates.start, dates.end):
            stamps = pd.DatetimeIndex(micros.astype(np.int64).astype("datetime64[us]"))
            ordinals = stamps.to_period(offset.base).asi8
            # Periods such as "2W" count from the first.
            found.append(ordinals - (ordinals - ordinals.min()) % offset.n)
    if (differ := np.ptp(found, axis=0) > 0).any():
        raise PanelError(
            f"The time column {name!r} holds {show_some(timeline.labels[differ])}, which freq="
            f"{freq!r} cannot put in one period. Choose longer periods or, if the day could be "
            "the month, give time_format=."
        )
    return pd.PeriodIndex.from_ordinals(found[0][positions], freq=offset)
