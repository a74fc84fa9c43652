"""Which variable of a file holds the observed values, and which their errors."""

from collections.abc import Sequence

from geoda.errors import InputError, listing, suggestion
from geoda.io.readers.base import Options
from geoda.io.readers.in_situ.rows import Reach
from geoda.io.readers.in_situ.stored import Contents, Stored
from geoda.io.readers.in_situ.vertical import KINDS

_ERROR_ENDINGS = ("_error", "_err", "_uncertainty", "_unc", "_standard_error", "_repeatability")
_ERROR_NAMES = ("error", "obs_error", "uncertainty")  # not `sigma`, which may be a density or a level
_MEDIA = ("", "air_", "sea_water_", "sea_water_practical_")


def is_error(variable: Stored) -> bool:
    return f"_{variable.name.lower()}".endswith(_ERROR_ENDINGS) or _is_standard_error(variable)


def _is_standard_error(variable: Stored) -> bool:
    return variable.text("standard_name").endswith(" standard_error")


def choose_value(contents: Contents, candidates: Sequence[Stored], options: Options) -> Stored:
    """`value=`; else the variable named like the state's; else the only candidate."""
    names = [each.name for each in candidates]
    if options.value is not None:
        if found := contents.find(options.value):
            return found
        raise InputError(
            f"value={options.value!r} is not a variable of the file.{suggestion(options.value, names)} "
            f"Choose from {listing(names, limit=60)}"
        )
    wanted = options.variable.lower()
    others = [getattr(options, key) for key in ("error", "latitude", "longitude", "time", *KINDS)]
    free = [each for each in candidates if each.name not in others]
    for matches in (
        [each for each in free if each.name == options.variable],
        [each for each in free if each.name.lower() == wanted],
        [each for each in free if each.text("standard_name") in [medium + wanted for medium in _MEDIA]],
        [each for each in free if each.text("long_name").lower().replace(" ", "_") == wanted],
        free,
    ):
        if len(matches) == 1:
            return matches[0]
    raise InputError(
        f"no single variable is named like {options.variable!r}; choose the observed one with value=, "
        f"from {listing(names or contents.variables, limit=60)}"
    )


def find_error(reach: Reach, options: Options) -> Stored | None:
    if options.error is not None:
        return reach.named("error", options.error) if isinstance(options.error, str) else None
    value = reach.value
    found = [
        each
        for each in reach.others()
        if each.name.lower() in [value.name.lower() + ending for ending in _ERROR_ENDINGS]
        or (_is_standard_error(each) and each.name in value.listed("ancillary_variables"))
    ]
    found = found or [each for each in reach.others() if each.name.lower() in _ERROR_NAMES]
    if len(found) > 1:
        raise InputError(
            f"{listing(each.name for each in found)} could each be the error; choose with error="
        )
    return found[0] if found else None


def value_lines(candidates: Sequence[Stored], *, has_error: bool) -> list[str]:
    """For `geoda inspect`."""
    needs = ["variable="]
    needs += ["value="] * (len(candidates) != 1)
    needs += ["units="] * (not any(each.text("units") for each in candidates))
    needs += ["error="] * (not has_error)
    described = [f"{each.name} [{each.text('units') or 'no units'}]" for each in candidates]
    return [f"value: {', '.join(described) or 'none found'}", f"needs: {', '.join(needs)}"]
