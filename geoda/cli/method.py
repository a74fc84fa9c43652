"""From flags as typed to the keywords of `assimilate` or `optimal_interpolation`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import geoda
from geoda.cli.amounts import TypedAmounts
from geoda.cli.inputs import by_set, pairs
from geoda.cli.method_options import CORRELATION, ERROR_CORRELATION, FILTER, INFLATION, NOISE, STATIC, TAPER
from geoda.cli.options import Group
from geoda.cli.wording import CommandError, wording

if TYPE_CHECKING:
    import xarray as xr


class Method:
    """The flags of an analysis, checked as far as they can be before any file is opened.

    `typed` holds the keywords that need no reading; None and False stand for flags that were not given.
    """

    def __init__(self, options: Mapping[str, Any], typed: Mapping[str, Any], *, sets: int) -> None:
        from geoda.methods.choice import METHODS, SINGLE_STATE

        given = FILTER.given(options) | STATIC.given(options)
        self._name = given.pop("method", None)
        if self._name not in (None, *METHODS, SINGLE_STATE):
            names = ", ".join((*METHODS, SINGLE_STATE))
            raise CommandError(f"--method must be one of {names}; found {self._name!r}.")
        per_set = {keyword: given.pop(keyword, [""]) for keyword in ("affects", "error_factor")}
        shares = by_set(per_set, FILTER.spellings(), sets)
        tapers = by_set(TAPER.given(options), TAPER.spellings(), sets)
        self._has_cutoff = ["cutoff" in own for own in tapers]
        layered = [each for each in (TAPER, CORRELATION, NOISE) if "vertical" in each.given(options)]
        # The library has one word for the vertical distance of them all.
        self.spellings = {"vertical": " and ".join(each.flag("vertical") for each in layered or [TAPER])}
        self._by_set: dict[str, list[Any]] = {
            "localization": [_localization(own) for own in tapers],
            "error_correlation": [
                _error_correlation(own)
                for own in by_set(ERROR_CORRELATION.given(options), ERROR_CORRELATION.spellings(), sets)
            ],
            "affects": [typed_names([own["affects"]]) if "affects" in own else None for own in shares],
            "error_factor": [typed_number("--error-factor", own.get("error_factor", "1")) for own in shares],
        }
        self._inflation = {
            keyword: typed_value(keyword, INFLATION.flag(keyword), text)
            for keyword, text in INFLATION.given(options).items()
        }
        if noise := distances(NOISE, NOISE.given(options)):
            self._inflation["additive_correlation"] = noise
        flags = FILTER.spellings() | STATIC.spellings()
        self._keywords = {
            keyword: typed_value(keyword, flags[keyword], text) for keyword, text in given.items()
        }
        self._keywords |= {key: each for key, each in typed.items() if each is not None and each is not False}
        if correlation := distances(CORRELATION, CORRELATION.given(options)):
            self._keywords["correlation"] = correlation

    @property
    def files(self) -> list[Path]:
        given = (*self._keywords.values(), *self._inflation.values())
        return [path for each in given if isinstance(each, TypedAmounts) for path in each.files]

    def choose(self, prior: "xr.Dataset", path: Path) -> Callable[..., "geoda.Result"]:
        """The library's function for this prior, if the flags suit it."""
        from geoda.methods.choice import SINGLE_STATE
        from geoda.state.layout import describe

        member_dim, keywords = describe(prior).member_dim, self._keywords
        if member_dim is not None:
            if self._name == SINGLE_STATE or keywords.keys() & {"ensemble", "analysis_error"}:
                raise CommandError(
                    f"--method {SINGLE_STATE}, --ensemble and --analysis-error are for a single field, but "
                    f"{path} is an ensemble, of {prior.sizes[member_dim]} along {member_dim!r}. Leave them "
                    "out; with an ensemble, --background-error and --correlation give a hybrid."
                )
        elif self._name not in (None, SINGLE_STATE) or not keywords.keys() & {
            "background_error",
            "correlation",
            "ensemble",
        }:
            raise CommandError(
                f"{path}: none of its dimensions {dict(prior.sizes)} is recognised as the members. For an "
                "ensemble, give one file per member, name the dimension with --member-dim (a time dimension "
                "will do), or make members with `geoda perturb`. To update a single field, "
                "give --background-error and --correlation, as in --background-error 1.5 --correlation "
                "500km, or a fixed --ensemble."
            )
        else:
            tapered = "ensemble" in keywords or any(self._by_set["localization"])
            unfit = [
                *(f"--{keyword}" for keyword in ("rotate", "seed") if keyword in keywords),
                *(
                    INFLATION.flag(key)
                    for key in self._inflation
                    if key not in ("factor", "additive_correlation")
                ),
                *(["--affects"] if any(self._by_set["affects"]) else []),
                *(["--cutoff"] if any(self._has_cutoff) and not tapered else []),
            ]
            if unfit:
                raise CommandError(f"{path} is a single field, which takes no {' or '.join(unfit)}.")
        if (member_dim or "ensemble" in keywords) and not all(self._has_cutoff):
            raise CommandError(
                "say how far each set's observations reach, such as --cutoff 1000km, or --cutoff none for "
                "no limit."
            )
        return geoda.assimilate if member_dim else geoda.optimal_interpolation

    def keywords(self, function: Callable[..., Any], sets: Sequence["xr.Dataset"]) -> dict[str, Any]:
        """What is not given keeps the library's default."""
        keywords, inflation = _read(self._keywords), _read(self._inflation)
        if self._name and "method" in inspect.signature(function).parameters:
            keywords["method"] = self._name
        if inflation.keys() == {"factor"} and isinstance(inflation["factor"], float):
            keywords["inflation"] = inflation["factor"]
        elif inflation:
            keywords["inflation"] = geoda.Inflation(**inflation)
        for keyword, values in self._by_set.items():
            if keyword != "affects" and len(set(values)) == 1:
                keywords[keyword] = values[0]
            elif any(each is not None for each in values):
                named = zip(_set_names(sets), values, strict=True)
                keywords[keyword] = {
                    name: each for name, each in named if each is not None or keyword == "localization"
                }
        return keywords


def distances(group: Group, typed: Mapping[str, str]) -> "geoda.GaspariCohn | None":
    if not typed:
        return None
    if "cutoff" not in typed:
        raise CommandError(
            f"{group.flag(next(iter(typed)))} needs a horizontal distance too, such as "
            f"{group.flag('cutoff')} 1000km."
        )
    with wording(group.spellings()):
        return geoda.GaspariCohn(**typed)


def _localization(typed: Mapping[str, str]) -> "geoda.GaspariCohn | None":
    if typed.get("cutoff", "").lower() != "none":
        return distances(TAPER, typed)
    if others := [TAPER.flag(keyword) for keyword in typed if keyword != "cutoff"]:
        raise CommandError(
            f"--cutoff none means no localization, so it cannot go with {' and '.join(others)}. Drop one."
        )
    return None


def _error_correlation(typed: dict[str, Any]) -> "geoda.ErrorCorrelation | None":
    if "independent" in typed:
        typed["independent"] = typed_number(ERROR_CORRELATION.flag("independent"), typed["independent"])
    with wording(ERROR_CORRELATION.spellings()):
        return geoda.ErrorCorrelation(**typed) if typed else None


def _set_names(sets: Sequence["xr.Dataset"]) -> list[str]:
    from geoda.stages.problem import named_sets

    return [each.name for each in named_sets(sets)]


def _read(given: Mapping[str, Any]) -> dict[str, Any]:
    return {key: each.read() if isinstance(each, TypedAmounts) else each for key, each in given.items()}


def typed_value(keyword: str, flag: str, typed: Any) -> Any:
    if keyword in ("additive", "factor", "background_error"):
        return TypedAmounts.parse(flag, typed)
    if keyword in ("variables", "log_space"):
        return typed_names(typed)
    if keyword == "bounds":
        return {name: _limits(name, text) for name, text in pairs(FILTER, keyword, typed).items()}
    if keyword == "outlier":
        return None if typed.lower() == "none" else typed_number(flag, typed, ", or none to keep all")
    return typed_number(flag, typed)


def typed_names(typed: Sequence[str]) -> list[str]:
    return [name.strip() for names in typed for name in names.split(",")]


def typed_number(flag: str, text: str, otherwise: str = "") -> float:
    try:
        return float(text)
    except ValueError:
        raise CommandError(f"{flag} takes a number{otherwise}; found {text!r}") from None


def _limits(name: str, text: str) -> tuple[float | None, float | None]:
    try:
        low, high = (None if end.lower() in ("", "none") else float(end) for end in typed_names([text]))
        if low is None or high is None or low < high:
            return low, high
    except ValueError:
        pass
    raise CommandError(
        f"--bounds takes the lowest and then the highest value, as in {name}=0,100 or {name}=0,none; "
        f"found {text!r}"
    )
