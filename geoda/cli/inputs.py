"""From flags as typed to the prior and the observation sets."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import geoda
from geoda.cli.options import PREPARATION, PRIOR, SETS, TABLES, Group
from geoda.cli.wording import CommandError, in_flags, wording
from geoda.errors import GeodaWarning, collected_notes
from geoda.io.paths import expand_paths

if TYPE_CHECKING:
    import xarray as xr

    from geoda.prepare import Preparation

SET_FLAGS = SETS.spellings() | TABLES.spellings() | {"withheld": "--withheld"}
_PREPARATION_FLAGS = PREPARATION.spellings() | {"state": "--prior"}


@dataclass(frozen=True)
class SetRequest:
    files: Sequence[Path]
    withheld: Sequence[Path]
    keywords: Mapping[str, Any]
    preparation: "Preparation"


def prior_keywords(options: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `open_ensemble`."""
    keywords = PRIOR.given(options)
    if "units" in keywords:
        keywords["units"] = pairs(PRIOR, "units", keywords["units"])
    if "chunks" in keywords:
        sizes = pairs(PRIOR, "chunks", keywords["chunks"])
        try:
            keywords["chunks"] = {dim: int(size) for dim, size in sizes.items()}
        except ValueError:
            found = " ".join(keywords["chunks"])
            raise CommandError(f"--chunks takes a whole number, as in lat=45; found {found!r}") from None
    return keywords


def pairs(group: Group, keyword: str, entries: Sequence[str]) -> dict[str, str]:
    """From entries such as NAME=VALUE."""
    settings: dict[str, str] = {}
    for entry in entries:
        name, _, setting = (part.strip() for part in entry.partition("="))
        if not (name and setting):
            raise CommandError(f"{group.flag(keyword)} takes {group.flags[keyword].metavar}, found {entry!r}")
        if settings.setdefault(name, setting) != setting:
            raise CommandError(f"{group.flag(keyword)} is given twice for {name!r}. Drop one.")
    return settings


def open_prior(files: Sequence[Path], keywords: Mapping[str, Any]) -> "xr.Dataset":
    """An ensemble or a single state."""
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


def by_set(given: Mapping[str, Sequence[str]], flags: Mapping[str, str], count: int) -> list[dict[str, str]]:
    """Each set's share of flags that are given once for all, or once per --obs."""
    for keyword, values in given.items():
        if len(values) not in (1, count):
            raise CommandError(
                f"{flags[keyword]} is given {len(values)} times for {count} "
                "--obs. Give it once for all sets, or once per --obs, with '' for a set that does without."
            )
    return [
        {keyword: text for keyword, values in given.items() if (text := values[index % len(values)])}
        for index in range(count)
    ]


def set_requests(obs: Sequence[str], withheld: Sequence[str], options: Mapping[str, Any]) -> list[SetRequest]:
    """One request per --obs, with its share of the per-set flags."""
    count = len(obs)
    given = SETS.given(options) | TABLES.given(options) | PREPARATION.given(options)
    shares = by_set(given, SET_FLAGS | _PREPARATION_FLAGS, count)
    if count > 1 and len(withheld) not in (0, count):
        raise CommandError(
            f"{len(withheld)} --withheld for {count} --obs leaves open which set a file belongs to. "
            "Give one --withheld per --obs, with '' for a set that has none."
        )

    requests = []
    for index, pattern in enumerate(obs):
        held = [name for name in (withheld if count == 1 else withheld[index : index + 1]) if name]
        requests.append(set_request([pattern], held, shares[index]))
    return requests


def set_request(patterns: Sequence[str], withheld: Sequence[str], typed: Mapping[str, str]) -> SetRequest:
    """`typed` holds the set's own flags, by keyword."""
    keywords = set_keywords(typed)
    if "variable" not in keywords:
        raise CommandError(
            f"say which variable of the prior {patterns[0]} observes, with --variable NAME. "
            "`geoda inspect` lists a file's variables."
        )
    steps = {keyword: keywords.pop(keyword) for keyword in PREPARATION.flags if keyword in keywords}
    with wording(_PREPARATION_FLAGS):
        preparation = geoda.prepare.Preparation(**steps)
    held = expand_paths(withheld) if withheld else []
    return SetRequest(expand_paths(patterns), held, keywords, preparation)


def set_keywords(typed: Mapping[str, str]) -> dict[str, Any]:
    """A set's flags as the library takes them."""
    return {keyword: _set_value(keyword, text) for keyword, text in typed.items() if text}


def _set_value(keyword: str, text: str) -> Any:
    if keyword == "time":
        columns = [column.strip() for column in text.split(",")]
        return False if text.lower() == "none" else columns if len(columns) > 1 else text
    if keyword in ("bias", "thin_by", "superob_by") and "," in text:
        return [column.strip() for column in text.split(",")]
    if keyword == "molar_mass":
        try:
            return float(text)
        except ValueError:
            raise CommandError(
                f"--molar-mass takes a number in g/mol, such as 16.04; found {text!r}"
            ) from None
    if keyword == "missing":
        return text.split()
    if keyword == "separator" and text == r"\t":
        return "\t"
    if keyword == "dayfirst":
        if text.lower() not in ("true", "false"):
            raise CommandError(f"--dayfirst takes true or false, found {text!r}")
        return text.lower() == "true"
    return text


def open_set(request: SetRequest) -> "xr.Dataset":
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
