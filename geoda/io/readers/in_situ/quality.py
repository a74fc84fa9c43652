"""A provider's quality flags in NetCDF: which variable each belongs to, and what its codes mean."""

import re
from collections import Counter

import numpy as np

from geoda.io.readers.in_situ.rows import AlignedVariables
from geoda.io.readers.netcdf import Contents, FileVariable

_QUALITY = re.compile(r"(^|_)(qc|qa|qf|qartod|qual|quality)(_|$)|flags?$|^flags?_")
_BAD = re.compile(
    r"\b(bad|fail\w*|suspect\w*|suspicious|questionable|doubtful|dubious|missing|invalid|reject\w*|wrong"
    r"|poor|errors?|erroneous|incorrect|worst|low quality|no data|out of|outlier|spike"
    r"|discard\w*|malfunction\w*|abnormal|do not use"
    r"|(not |un)(good|ok|valid|use?able|pass\w*|accept\w*|reliable|recommended|converged|success\w*))\b"
)
_NOT_BAD = re.compile(
    r"\b(no|not|without) (known )?(bad|fail|suspect|missing|error|spike|reject|problem|flag)"
)
_GOOD = re.compile(
    r"\b(good|pass\w*|ok|valid|correct|accept\w*|best|excellent|nominal|interpolated|estimated|changed"
    r"|adjusted|corrected|unknown|no qc|no quality control|unchecked|ascending|descending"
    r"|(day|night) ?(time)?|not (evaluated|checked|applied|assessed))\b"
)
# States of the scene or the instrument that spoil some quantities and not others.
_CONDITION = re.compile(
    r"cloud|rain|(?<![a-z])(ice|land)|snow|glint|contamin|saturat|degrad|warn|calibrat|mainten"
)
_ORIGIN = re.compile(r"source|origin|mode\b|method|type|instrument|sensor|platform|satellite")
_CALLED_A_FLAG = re.compile(r"\b(quality|control|qc|status) (flag|code|indicator)")
_GENERAL_WORDS = frozenset({
    "qc", "qa", "qf", "qual", "quality", "flag", "flags", "status", "level", "control", "code", "indicator",
    "data", "record", "obs", "observation", "measurement", "sample", "retrieval", "pixel", "product",
    "overall", "main", "summary",
})  # fmt: skip
_NO_LINKS = ("coordinates", "bounds", "grid_mapping", "units", "long_name", "standard_name", "flag_meanings")
_BAD_ASSESSMENTS = ("bad", "incorrect", "suspect")
# Argo's reference table 2, as in OceanSITES: no check, good, probably good, changed, nominal, estimated.
_PASSES_TABLE_2 = (0, 1, 2, 5, 7, 8)
_PASSES_QARTOD = (1, 2)

_FLAG_SPELLINGS = (
    "{}_qc",
    "qc_{}",
    "{}_flag",
    "{}_qc_flag",
    "{}_quality_flag",
    "{}_quality_control",
    "{}_qc_agg",
)
_OF_THE_RECORD = (
    "qc",
    "flag",
    "qcflag",
    "qc_flag",
    "quality",
    "quality_flag",
    "quality_level",
    "position_qc",
)


def is_flag(variable: FileVariable) -> bool:
    """Whether a variable holds flags rather than measurements."""
    if _is_declared(variable) or variable.short_name in ("good", "use"):
        return True
    # `qc` is also cloud water, and the covariance of humidity and carbon dioxide.
    is_measured = variable.kind == "f" and re.search(r"[a-z]-\d|\^|/(kg|m|s)", variable.text("units"))
    is_code = variable.kind in "iu" and variable.text("units") in ("", "1")
    is_called = is_code and bool(_CALLED_A_FLAG.search(variable.text("long_name").lower()))
    return is_called or (_is_about_quality(variable) and not is_measured)


def _is_declared(variable: FileVariable) -> bool:
    return not variable.attrs.keys().isdisjoint(("flag_meanings", "flag_values", "flag_masks"))


def _is_about_quality(variable: FileVariable) -> bool:
    return any(
        _QUALITY.search(text.lower()) for text in (variable.short_name, variable.text("standard_name"))
    )


def flags_of(
    variable: FileVariable, aligned: AlignedVariables
) -> tuple[list[FileVariable], list[FileVariable]]:
    """The flags that belong to a variable; and, for the value, those that belong to no variable at all."""
    contents, is_value = aligned.contents, variable is aligned.value
    flags = [each for each in aligned.others() if is_flag(each) and each.kind in "Ufiu"]
    flags = [each for each in flags if each is not variable and each.short_name not in ("good", "use")]
    measured = [each for each in contents.variables.values() if not is_flag(each)]
    named = _linked(variable, contents)
    named += filter(
        None, (contents.find(name, variable) for name in _flag_names(variable.name, is_value=is_value))
    )
    taken = {flag for each in measured for flag in _linked(each, contents)} if is_value else set()
    own: list[FileVariable] = []
    loose: list[FileVariable] = []
    for flag in flags:
        owners = _owners(flag, measured, contents)
        if flag in named or (variable in owners and flag not in taken):
            own.append(flag)
        elif is_value and not owners and flag not in taken:
            # A bare word for quality, with a stated meaning for each code, can only judge the whole record.
            is_general = (
                _GENERAL_WORDS.issuperset(flag.short_name.split("_")) and "flag_masks" not in flag.attrs
            )
            is_clear = is_general and _is_declared(flag) and failures(flag, contents, tied=False) is not None
            (own if is_clear else loose).append(flag)
    return own, loose


def _linked(variable: FileVariable, contents: Contents) -> list[FileVariable]:
    """The variables named by an attribute about quality, or by one that holds nothing but names."""
    linked: list[FileVariable] = []
    for key, text in variable.attrs.items():
        if isinstance(text, str) and key not in _NO_LINKS:
            is_link = key == "ancillary_variables" or bool(_QUALITY.search(key.lower()))
            words = variable.listed(key)
            if words and (is_link or contents.find(words[0], variable)):
                found = [contents.find(word, variable) for word in words]
                linked += filter(None, found) if is_link or all(found) else ()
    return linked


def _owners(flag: FileVariable, measured: list[FileVariable], contents: Contents) -> list[FileVariable]:
    """The variables that a flag names: in an attribute, in its standard name, or within its own name."""
    if linked := [each for each in _linked(flag, contents) if each in measured]:
        return linked
    group = flag.path.rpartition("/")[0]
    near = [each for each in measured if each.path.rpartition("/")[0] == group]
    subject = "_".join(word for word in flag.short_name.split("_") if word not in _GENERAL_WORDS)
    within = [each for each in near if f"_{each.short_name}_" in f"_{flag.short_name}_"]
    if within and _is_about_quality(flag):
        longest = max(within, key=lambda each: len(each.short_name))
        # The rest of the name may tell a test, but it may also tell another quantity, as in `air_temp_qc`.
        if subject == longest.short_name or flag.short_name.startswith(f"{longest.short_name}_q"):
            return [longest]
    quantity, _, modifier = flag.text("standard_name").partition(" ")
    alike = [each for each in near if modifier and each.text("standard_name") == quantity]
    return alike if len(alike) == 1 else []


def is_raised(flag: FileVariable, column: np.ndarray) -> np.ndarray:
    """The rows that a flag of no clear verdict singles out: by a bit that not all have, or a later code."""
    if not flag.is_numeric:
        return np.asarray(column != Counter(column).most_common(1)[0][0] if column.size else column, bool)
    known = ~np.isnan(column)
    if "flag_masks" in flag.attrs:
        bits = _bits(column)
        return known & (bits != np.bitwise_and.reduce(bits[known], initial=-1))
    if (values := flag.attribute_numbers("flag_values")).size:
        return known & (column != values[0])
    return known & (column != column[known].min(initial=np.inf))


def flag_legend(flag: FileVariable) -> str:
    """What the codes or bits of a flag mean, for whoever screens by its column."""
    meanings, masks = flag.listed("flag_meanings"), flag.attribute_numbers("flag_masks")
    codes = masks if masks.size else flag.attribute_numbers("flag_values")
    if not meanings or len(meanings) != codes.size:
        return ""
    return "masks " * bool(masks.size) + ", ".join(
        f"{c:.15g}: {m}" for c, m in zip(codes, meanings, strict=True)
    )


def failures(flag: FileVariable, contents: Contents, *, tied: bool = True) -> np.ndarray | None:
    """Where the flag condemns a value; None if it varies and the file does not say what it means.

    In a quality flag, a meaning that is not called good counts as bad. That does not hold for the bits of
    a flag that is not `tied` to the value, which may only describe the instrument.
    """
    if flag.kind not in "Ufiu":
        return None
    codes, values = _codes(flag)
    masks, meanings = flag.attribute_numbers("flag_masks"), flag.text("flag_meanings").split()
    if len(meanings) != (masks.size or values.size):
        meanings = re.split(r"\s*[,;]\s*", flag.text("flag_meanings")) if meanings else []
    if (assessed := _assessed_bits(flag, contents, masks)) is not None:
        return _bits(codes) & assessed != 0
    if meanings and len(meanings) == (masks.size or values.size):
        verdicts = _verdicts(
            meanings, strict=_is_about_quality(flag) and (tied or not masks.size), masks=masks.size > 0
        )
        if verdicts is not None and masks.size:
            failed = np.zeros(flag.shape, bool)
            for i in np.flatnonzero(verdicts):
                bits = _bits(codes) & _bits(masks)[i]
                failed |= bits == values[i] if values.size == masks.size else bits != 0
            return failed & ~np.isnan(codes)
        if verdicts is not None:
            return ~np.isin(codes, values[~verdicts]) & ~np.isnan(codes)
        is_condition = masks.size or _CONDITION.search(" ".join(meanings).lower())
        if is_condition or not _is_about_quality(flag):
            tells_origin = _ORIGIN.search(f"{flag.name} {flag.text('long_name')}".lower())
            raised = np.nan_to_num(codes) if masks.size else is_raised(flag, codes)
            may_matter = is_condition or (tied and not tells_origin)
            return None if may_matter and raised.any() else np.zeros(flag.shape, bool)
    says = " ".join([flag.name, *map(flag.text, ("conventions", "standard_name", "long_name"))]).lower()
    if "table 2" in says or "qartod" in says:
        return ~np.isin(codes, _PASSES_QARTOD if "qartod" in says else _PASSES_TABLE_2) & ~np.isnan(codes)
    return np.zeros(flag.shape, bool) if _all_pass(codes) else None


def _codes(flag: FileVariable) -> tuple[np.ndarray, np.ndarray]:
    """The flags and the values that they may take, as numbers even if they are letters."""
    if flag.is_numeric:
        return flag.codes(), flag.attribute_numbers("flag_values")

    def code(label: str) -> float:
        return np.nan if not label else float(label) if label.isdecimal() else 1000.0 + ord(label[0])

    distinct, index = np.unique(flag.labels().ravel(), return_inverse=True)
    codes = np.array(list(map(code, distinct)))[index].reshape(flag.shape)
    return codes, np.array(list(map(code, flag.listed("flag_values"))))


def _bits(numbers: np.ndarray) -> np.ndarray:
    return np.where(np.abs(numbers.astype(np.float64)) < 2.0**63, numbers, 0).astype(np.int64)


def _assessed_bits(flag: FileVariable, contents: Contents, masks: np.ndarray) -> int | None:
    """The bits that ARM calls bad, on the variable or for the whole file."""
    assessments = flag.text("flag_assessments").lower().split()
    if assessments and len(assessments) == masks.size:
        return int(np.bitwise_or.reduce(_bits(masks)[np.isin(assessments, _BAD_ASSESSMENTS)]))
    for text, prefix in ((flag.text, ""), (contents.text, "qc_")):
        assessments = [text(f"{prefix}bit_{bit + 1}_assessment").lower() for bit in range(32)]
        if any(assessments) and flag.name.startswith(prefix):
            return sum(1 << bit for bit, word in enumerate(assessments) if word in _BAD_ASSESSMENTS)
    return None


def _verdicts(meanings: list[str], *, strict: bool, masks: bool) -> np.ndarray | None:
    """Which meanings are bad. In a quality flag, the name of a test stands for its failure."""
    phrases = [re.sub(r"[\W_]+", " ", meaning.lower()) for meaning in meanings]
    cleared = np.array([bool(_NOT_BAD.search(phrase)) for phrase in phrases])
    bad = np.array([bool(_BAD.search(phrase)) for phrase in phrases]) & ~cleared
    limits = np.array([bool(re.search(r"valid (min|max|range|delta)", phrase)) for phrase in phrases])
    good = (np.array([bool(_GOOD.search(phrase)) for phrase in phrases]) | cleared) & ~bad & ~limits
    if strict and (masks or good.any()):
        return ~good
    return bad if bad.any() or good.all() else None


def _flag_names(name: str, *, is_value: bool) -> list[str]:
    """What the flags of a variable may be called. Those of the whole record count as the value's."""
    return [*(each.format(name) for each in _FLAG_SPELLINGS), *(_OF_THE_RECORD if is_value else ())]


def _all_pass(codes: np.ndarray) -> bool:
    """Whether flags of unknown meaning are all 0 or all 1, one of which is 'good' in most schemes."""
    known = codes[~np.isnan(codes)]
    return bool((known == 0).all() or (known == 1).all())
