"""The absolute time axis that CDO and ICON write: 20981118.5 is noon on 18 November 2098."""

from contextlib import suppress

import cftime
import numpy as np
import xarray as xr

from geoda.state.dialects.base import Dialect, Variables

_UNITS = "day as %Y%m%d.%f"
_EPOCH = "days since 1970-01-01"


class AbsoluteTime(Dialect):
    name = "CDO's absolute time"

    def recognises(self, state: xr.Dataset) -> bool:
        return any(str(state.variables[name].attrs.get("units")) == _UNITS for name in state.coords)

    def translate(self, variables: Variables, state: xr.Dataset) -> None:
        for name, variable in list(variables.items()):
            if str(variable.attrs.get("units")) == _UNITS:
                with suppress(ValueError):  # the time axis then reports the units
                    variables[name] = _relative(variable)


def _relative(variable: xr.Variable) -> xr.Variable:
    calendar = str(variable.attrs.get("calendar", "proleptic_gregorian"))
    whole, fraction = np.divmod(variable.values.astype(np.float64).ravel(), 1)
    dates = [cftime.datetime(n // 10000, n // 100 % 100, n % 100, calendar=calendar) for n in map(int, whole)]
    days = cftime.date2num(dates, _EPOCH, calendar) + np.round(fraction * 86400) / 86400
    attrs = variable.attrs | {"units": _EPOCH, "calendar": calendar}
    return xr.Variable(variable.dims, days.reshape(variable.shape), attrs)
