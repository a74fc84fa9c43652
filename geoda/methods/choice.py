"""From the value of `method=`, and the covariances that were given, to the method that runs."""

import inspect
from functools import partial

from geoda.errors import InputError
from geoda.kernels.correlated import ErrorModel
from geoda.kernels.table import EVERYWHERE, Cutoffs
from geoda.methods.base import Method
from geoda.methods.denkf import Denkf
from geoda.methods.enkf import Enkf
from geoda.methods.footprints import Parameters
from geoda.methods.hybrid import Hybrid
from geoda.methods.lenkf import Lenkf
from geoda.methods.letkf import Letkf
from geoda.methods.local import LocalFilter, OwnFilter, Transform, function_name

LOCAL_FILTERS: dict[str, type[LocalFilter]] = {"letkf": Letkf, "denkf": Denkf, "lenkf": Lenkf}
METHODS = (*LOCAL_FILTERS, "enkf")
SINGLE_STATE = "optimal_interpolation"


def checked_method(given: object) -> str | Transform:
    """The name of an ensemble method, or a function that can be called as a local filter."""
    if isinstance(given, str) and given in METHODS:
        return given
    arguments = "simulated, value, error, weight"
    if not callable(given):
        raise InputError(
            f"method= must be one of {', '.join(map(repr, METHODS))}, or a function({arguments}); found "
            f"{given!r}."
        )
    try:
        inspect.signature(given).bind(*arguments.split())
    except TypeError:
        raise InputError(
            f"method= is called with four arrays ({arguments}), but {function_name(given)} takes "
            f"{inspect.signature(given)}. Fix any other arguments with functools.partial."
        ) from None
    except ValueError:  # A compiled function may have no signature to check.
        pass
    return given


def ensemble_method(
    name: str | Transform,
    localization: tuple[Cutoffs, ...],
    error_models: tuple[ErrorModel, ...],
    *,
    correlated: bool,
    static_weight: float,
    correlation: Cutoffs,
    linear_sources: tuple[int, ...],
    parameters: Parameters,
) -> Method:
    """The method for an ensemble. The keywords are the fields of `Method` and `ObservationSpace`."""
    common, static = (localization, error_models, correlated), (static_weight, correlation, parameters)
    if name == "enkf" and (static_weight or set(localization) != {EVERYWHERE}):
        return Enkf(*common, *static, linear_sources=linear_sources)
    # Without a taper the two forms of the EnKF are one, and the ensemble's space is the smaller.
    kind = (
        partial(OwnFilter, transform=name)
        if callable(name)
        else LOCAL_FILTERS["lenkf" if name == "enkf" else name]
    )
    local = kind(*common, linear_sources=linear_sources)
    return Hybrid(*common, *static, linear_sources=linear_sources, filter=local) if static_weight else local
