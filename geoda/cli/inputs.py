"""From flags as typed to the prior, the observation sets and the tapers."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import geoda
from geoda.cli.options import PREPARATION, PRIOR, SETS, TABLES, Group
from geoda.cli.parsing import CommandError
from geoda.cli.wording import in_flags, wording
from geoda.errors import GeodaWarning, collected_notes
from geoda.io.paths import expand_paths, file_kind

if TYPE_CHECKING:
    import xarray as xr

    from geoda.prepare import Preparation

SET_FLAGS = SETS.spellings() | TABLES.spellings() | {"withheld": "--withheld"}
_PREPARATION_FLAGS = PREPARATION.spellings() | {"state": "--prior"}


@dataclass(frozen=True)
class SetRequest:
    """One observation set as the flags ask for it, before its files are opened."""

    files: Sequence[Path]
    withheld: Sequence[Path]
    keywords: Mapping[str, Any]
    preparation: "Preparation"


def distances(group: Group, given: Mapping[str, str]) -> Any:
    """The taper or correlation that a group's flags describe, if any of them is given."""
    from geoda.methods.correlations import from_text

    if not given:
        return None
    if group.within == "correlation" and "(" in given.get("cutoff", ""):
        if others := [group.flag(keyword) for keyword in given if keyword != "cutoff"]:
            raise CommandError(f"A Matern has its own scales in height and time. Leave out {others[0]}.")
        return from_text(given["cutoff"])
    if "cutoff" not in given:
        raise CommandError(
            f"{group.flag(next(iter(given)))} needs a horizontal distance too, such as "
            f"{group.flag('cutoff')} 1000km."
        )
    with wording(group.spellings()):
        return geoda.GaspariCohn(**given)


def open_prior(files: Sequence[Path], keywords: Mapping[str, Any]) -> "xr.Dataset":
    """An ensemble or a single state, opened with the keywords of `open_ensemble`."""
    from geoda.io.states.ensembles import open_state

    # The rest of an unquoted pattern lands at either end, where it could pass for a file that all share.
    ends = [files[0], files[-1]] if len(files) > 1 else []
    strays = [path for path in ends if _holds_observations(path)]
    if strays and not all(map(_holds_observations, files)):
        raise CommandError(
            f"{strays[0]} holds observations, but was given as part of the prior. --obs takes one name: "
            "put a pattern in quotes, so that the shell leaves it whole, or repeat --obs."
        )
    with wording(PRIOR.spellings()):
        return open_state(files, **keywords)


def _holds_observations(path: Path) -> bool:
    from geoda.io.observations import describe_observations

    with suppress(geoda.InputError):
        return describe_observations(path) is not None
    return False


def set_requests(obs: Sequence[str], withheld: Sequence[str], options: Mapping[str, Any]) -> list[SetRequest]:
    """One request per --obs, with its share of the per-set flags."""
    count = len(obs)
    own, table, steps = (group.parsed_by_set(options, count) for group in (SETS, TABLES, PREPARATION))
    if count > 1 and len(withheld) not in (0, count):
        raise CommandError(
            f"{len(withheld)} --withheld for {count} --obs leaves open which set a file belongs to. "
            "Give one --withheld per --obs, with '' for a set that has none."
        )

    requests = []
    for index, pattern in enumerate(obs):
        held = [name for name in (withheld if count == 1 else withheld[index : index + 1]) if name]
        requests.append(set_request([pattern], held, own[index] | table[index], steps[index]))
    return requests


def set_request(
    patterns: Sequence[str], withheld: Sequence[str], keywords: Mapping[str, Any], steps: Mapping[str, Any]
) -> SetRequest:
    """A set's files, with the keywords of `open_observations` and, as `steps`, those of `Preparation`."""
    if "variable" not in keywords and (label := _linear_label(patterns)):
        keywords = {**keywords, "variable": label}
    if "variable" not in keywords:
        raise CommandError(
            f"say which variable of the prior {patterns[0]} observes, with --variable NAME. "
            "`geoda inspect` lists a file's variables."
        )
    with wording(_PREPARATION_FLAGS):
        preparation = geoda.prepare.Preparation(**steps)
    held = expand_paths(withheld) if withheld else []
    return SetRequest(expand_paths(patterns), held, keywords, preparation)


def _linear_label(patterns: Sequence[str]) -> str | None:
    """The label of a saved linear set, whose sensitivities already say which variables it observes."""
    from geoda.io.states.state_files import open_file
    from geoda.observations.linear import sensitivities_of

    with suppress(geoda.InputError):
        if file_kind(path := expand_paths(patterns)[0]) == "netcdf":
            saved = open_file(path)
            if "variable" in saved.variables and sensitivities_of(saved):
                return str(saved["variable"].values.flat[0])
    return None


def open_set(request: SetRequest) -> "xr.Dataset":
    """The observations of a request, not yet prepared."""
    with wording(SET_FLAGS):
        return geoda.open_observations(request.files, withheld=request.withheld or None, **request.keywords)


@contextmanager
def remarks() -> Iterator[list[str]]:
    """The list that receives, at the end of the block, a line for each guess made and warning given in it."""
    lines: list[str] = []
    with collected_notes() as notes, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GeodaWarning)
        yield lines
    warned = dict.fromkeys(str(each.message) for each in caught)
    lines += [f"note: {in_flags(text)}" for text in notes] + [f"warning: {in_flags(text)}" for text in warned]


def prepare_set(
    opened: "xr.Dataset",
    request: SetRequest,
    state: "xr.Dataset | None",
    window: tuple[str, str] | None = None,
) -> "xr.Dataset":
    """Apply the set's preparation, and print what each step did."""
    with wording(_PREPARATION_FLAGS):
        prepared = request.preparation.apply(opened, state, window=window)
    before, after = (str(each.attrs.get("history", "")).strip().splitlines() for each in (opened, prepared))
    for line in after[len(before) :]:
        print(f"{opened.attrs.get('name') or request.keywords['variable']}: {line}", flush=True)
    return prepared
