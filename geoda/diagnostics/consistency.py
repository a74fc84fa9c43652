"""Findings on whether a set's innovations are what its errors and the prior's spread predict."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import hypot, sqrt
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtr, stdtrit

from geoda.diagnostics.feedback import Feedback, Finding, Kind, Severity
from geoda.diagnostics.innovations import FEWEST, Innovations, fitted_noise, has_members
from geoda.observations.status import Status

SURE, _LIKELY = 3.5, 2.5  # standard deviations of chance, for a problem and for a note
_HINT = 2.0  # likewise, for a problem that a second sign confirms
_SURE_BIAS = 3.0  # lower, since it is the least over all that the prior's error might be
# With many observations any mismatch is significant, so it must also be large enough to matter.
LEAST_BIAS = 0.3  # of the predicted size of an innovation
_LEAST_RATIO = 1.7  # of variances
_FAR = 2.25  # a chi-squared that is worth a word whatever its cause: innovations 1.5 times as predicted
_COLLAPSED = 25.0  # likewise
_NEGLIGIBLE = 0.01  # the prior's variance over the observations'


def chance_ratio(freedom: float, deviations: float) -> float:
    """How many times its expectation a variance is, when chance moves it by so many standard deviations."""
    return float(chdtri(freedom, ndtr(-deviations)) / freedom)


@dataclass(frozen=True)
class Consistency:
    """The checks of one set's innovations against its stated errors and the prior's spread."""

    own: Feedback
    parts: Innovations
    settings: Mapping[str, Any]
    is_alone: bool  # beside other sets, a bias shows more surely between neighbours

    def findings(self) -> Iterator[Finding]:
        spread = self._too_little_spread() or self._too_much_spread()
        lacking = spread is not None and spread.kind != "spread_too_large"
        errors = None
        if not (spread and spread.kind == "spread_collapsed"):
            errors = self._too_small_an_error(doubtful=lacking) or self._too_large_an_error()
        causes = [each for each in (self._bias(), spread, errors) if each]
        yield from causes
        yield from filter(None, (None if causes else self._chi_squared(), self._withheld()))

    @property
    def _has_members(self) -> bool:
        return has_members(self.own, self.settings)

    @property
    def correlated(self) -> bool:
        """Whether neighbours were said to share observation error too."""
        recorded = str(self.settings.get("error_correlation") or "")
        return f"{self.own.name!r}:" in recorded if recorded.startswith("{") else bool(recorded)

    @property
    def _expected(self) -> float:
        """The variance of the error of the ensemble's mean, which has its own sampling error."""
        members = float(self.settings.get("members") or 0)
        return self.parts.spread * (1 + 1 / members if members > 1 else 1)

    @property
    def _may_share(self) -> float:
        return self._expected + self.parts.error * self.correlated

    def _root(self, variance: float) -> str:
        return self.own.amount(sqrt(max(variance, 0.0)))

    def _finding(self, kind: Kind, severity: Severity, headline: str, evidence: str, advice: str) -> Finding:
        return Finding(
            kind=kind,
            set=self.own.name,
            severity=severity,
            headline=headline,
            evidence=evidence,
            advice=advice,
        )

    def _bias(self) -> Finding | None:
        parts, own = self.parts, self.own
        deviations, left = self._mean_by_chance(), float(parts.weight @ np.nan_to_num(own.oma[parts.rows]))
        sure = deviations > _SURE_BIAS or (deviations > _HINT and self._left_over(left))
        local = self._mean_beyond_local_errors()
        sure = sure or (self.is_alone and deviations > 2.3 and local > 5)
        if not (sure or deviations > _LIKELY or (deviations > 1.5 and local > _SURE_BIAS)):
            return None
        if abs(parts.mean) < LEAST_BIAS * sqrt(self._expected + parts.error):
            return None
        side = "above" if parts.mean > 0 else "below"
        return self._finding(
            "bias",
            "problem" if sure else "note",
            f"The observations {own.name!r} lie {own.amount(abs(parts.mean))} {side} the prior on average.",
            f"Over {len(parts.rows)} observations, chance and the prior's own errors explain a mean of about "
            f"{own.amount(abs(parts.mean) / deviations)}. The mean of observation minus analysis is "
            f"{own.amount(left)}.",
            # Only a linear set has an offset. To remove its mean would remove what an inversion looks for.
            "In an inversion this may be the signal: sources that are off everywhere. Check the set's offset "
            "and the units of its sensitivities. If the offset is uncertain, estimate it as a parameter."
            if "offset" in own.columns.columns
            else "Either the set is biased, or the prior is off over the whole network; an independent set "
            "tells which. Check the set's units, heights and time zone, and that it measures what the prior "
            "holds. If the bias is the set's own, remove it with geoda.prepare.remove_bias.",
        )

    def _mean_beyond_local_errors(self) -> float:
        """How unlikely the mean is if none of the prior's errors covers the network, in standard deviations.

        It is the lesser of two measures: against the covariance that the analysis used, whose inverse turns
        O-B into O-A over the error variance, and against the patterns that the innovations show themselves.
        """
        parts, own = self.parts, self.own
        rows = parts.rows[own.status[parts.rows] == Status.ASSIMILATED]
        if self.correlated or len(rows) < FEWEST:
            return 0.0
        cost = parts.mean * np.nansum(own.oma[rows] / own.observations.error[rows] ** 2)
        chance = max(parts.shared, 0) * min(1 / parts.patterns, 1) + parts.variance / parts.count
        return sqrt(max(min(cost, parts.mean**2 / chance if chance else cost), 0))

    def _chi_squared(self) -> Finding | None:
        """Innovations of another size than was predicted, where no single cause stands out."""
        parts, own = self.parts, self.own
        predicted = own.spread[parts.rows] ** 2 + own.observations.error[parts.rows] ** 2
        chi2 = float(np.mean(own.omb[parts.rows] ** 2 / predicted))
        share = self._may_share / (self._expected + parts.error)
        members = float(self.settings.get("members") or 0) if self._has_members else 0
        # The mean of few members is off and their spread is noisy, as in Student's t.
        few = 1 + share * ((1 + 1 / members) * (members - 1) / max(members - 3, 0.5) - 1) if members else 1
        freedom = 1 / (share**2 / parts.patterns + 1 / parts.count)
        is_large = chi2 > max(_FAR, chance_ratio(parts.count, _LIKELY))
        if not (is_large or chi2 < min(0.25, chance_ratio(parts.count, -_LIKELY))):
            return None
        # One error that is common to the whole network could be chance, so only the scatter is sure.
        scatter = float(np.mean((own.omb[parts.rows] - parts.mean) ** 2 / predicted))
        sure = scatter > few * max(_FAR, chance_ratio(freedom, _SURE_BIAS))
        misfit = parts.variance + parts.mean**2
        evidence = (
            f"Over {len(parts.rows)} observations, the innovations are {self._root(misfit)} where "
            f"{self._root(parts.spread + parts.error)} is predicted. "
            + (f"With only {members:g} members, about {few:.1f} is to be expected. " if few > 1.2 else "")
            + ("" if sure else "One analysis can be so far off by chance.")
        )
        if is_large:
            needed = max(misfit - parts.error, chi2 * parts.spread)
            larger = f"a background error of about {self._root(needed)}"
            errors = self._error_for(max(misfit - parts.spread, chi2 * parts.error))
            advice = f"Try {self._inflation_for(needed) if self._has_members else larger}, or {errors}"
            advice += ", or more members" * (few > 1.2)
        else:
            advice = f"Try {'less inflation' if self._has_members else 'a smaller background error'}"
            advice += " or smaller observation errors"
        return self._finding(
            "chi_squared",
            "problem" if sure else "note",
            f"The innovations of {own.name!r} are {'larger' if is_large else 'smaller'} than predicted: "
            f"chi-squared is {chi2:.3g}, where 1 is ideal.",
            evidence.rstrip(),
            f"{advice}. Cross-validation with geoda.tune tells which helps.",
        )

    def _mean_by_chance(self) -> float:
        """How unlikely the mean is without a bias, in standard deviations.

        Any part of the prior's variance may be one error common to all observations. That explains a large
        mean, but leaves less to explain their scatter. The part that explains both best is taken.
        """
        parts, common = self.parts, np.linspace(0, self._may_share, 41)
        understated = self._desroziers(parts.mean)[0] > _LEAST_RATIO * parts.error
        error = max(parts.error, parts.private) if understated else parts.error
        total = np.maximum(self._expected + error - common, 1e-6 * error)
        varying = self._may_share - common
        freedom = total**2 / (varying**2 / parts.patterns + total**2 / parts.count)
        excess = np.maximum(parts.variance / total, 1)
        scatter = freedom * (excess - 1 - np.log(excess))
        shared = np.maximum(varying, parts.shared)
        chance = common + shared * min(2 / parts.patterns, 1) + max(parts.variance, error) / parts.count
        return sqrt(np.min(parts.mean**2 / chance + np.maximum(scatter - scatter[0], 0)))

    def _left_over(self, left: float) -> bool:
        """Whether the analysis, held back by other sets, keeps more of the mean than its spread allows."""
        parts, spread = self.parts, self.own.optional("analysis_spread")
        if spread is None or self.correlated or left * parts.mean <= 0:
            return False
        chance = sqrt(parts.weight @ spread[parts.rows] ** 2 + parts.variance / parts.count)
        return abs(left) > SURE * chance

    def _shares_too_much(self, deviations: float) -> bool:
        parts, allowed = self.parts, self._may_share
        noise = sqrt(parts.private * (parts.private + 2 * allowed) / parts.pairs)
        margin = hypot(allowed * (chance_ratio(parts.patterns, deviations) - 1), deviations * noise)
        return parts.shared > max(allowed + margin, _LEAST_RATIO * allowed, 0.1 * parts.error)

    def _desroziers(self, bias: float = 0.0) -> tuple[float, int]:
        """The error variance, and the number of observations behind it."""
        parts, own = self.parts, self.own
        fitted = (own.status[parts.rows] != Status.WITHHELD) & np.isfinite(own.oma[parts.rows])
        if len(rows := parts.rows[fitted]) < FEWEST:
            return np.nan, 0
        product = (own.omb[rows] - bias) * own.oma[rows]
        return float(np.average(product, weights=parts.weight[fitted])), len(rows)

    def _fits_too_loosely(self) -> bool:
        """Whether the analysis leaves more than the observations' errors, stated or seen, account for.

        Unlike the innovations' size, this is χ² with all its degrees of freedom, however they correlate.
        """
        (variance, count), parts = self._desroziers(), self.parts
        least = max(parts.error, parts.private)
        return count > 0 and variance > least * max(1.2, chance_ratio(min(count, parts.count), _LIKELY))

    def _too_little_spread(self) -> Finding | None:
        parts, name = self.parts, self.own.name
        stated = f"the {'spread' if self._has_members else 'background error'} is {self._root(parts.spread)}"
        evidence = (
            f"Neighbouring observations share an innovation of {self._root(parts.shared)}, which points to "
            f"the prior's error, but {stated}. In all, innovations scatter by {self._root(parts.variance)} "
            f"where {self._root(parts.spread + parts.error)} is predicted."
        )
        sure = self._shares_too_much(_HINT if self._fits_too_loosely() else SURE)
        likely = sure or self._shares_too_much(_LIKELY)
        excess = parts.variance > parts.error * max(_LEAST_RATIO, chance_ratio(parts.count - 1, SURE))
        collapsed = sure and parts.shared > _COLLAPSED * self._may_share
        if not collapsed and excess and parts.spread < _NEGLIGIBLE * parts.error:
            collapsed, evidence = True, (
                f"Innovations scatter by {self._root(parts.variance)} and the stated error is "
                f"{self._root(parts.error)}, but {stated}. Too small an error could add to that scatter."
            )  # fmt: skip
        if collapsed and self._has_members:
            return self._finding(
                "spread_collapsed",
                "problem",
                f"The ensemble has collapsed, so the observations {name!r} hardly change it.",
                evidence,
                "Check that the members differ. Restore the spread with additive inflation or a static "
                "background error (a hybrid); in a run, keep it with rtps or adaptive inflation.",
            )
        if not (collapsed or likely):
            return None
        needed = (parts.shared if likely else parts.variance) - (parts.error * self.correlated)
        if self._has_members:
            headline = f"The ensemble is under-dispersive at {name!r}."
            advice = (
                f"Try {self._inflation_for(needed)}, or a static background error (a hybrid) for errors that "
                "no member spans."
            )
        else:
            headline = f"The background error is too small at {name!r}."
            advice = f"Try a background error of about {self._root(needed)}."
        advice += " If it is the observations that share errors, thin them or give an error correlation."
        return self._finding(
            "spread_too_small", "problem" if sure or collapsed else "note", headline, evidence, advice
        )

    def _inflation_for(self, variance: float) -> str:
        if not self.parts.spread:
            return "additive inflation"
        now, ratio = self.settings.get("inflation") or 1.0, variance / self.parts.spread
        if isinstance(now, str):  # a field, or by variable
            return f"{float(f'{ratio:.2g}'):g} times the inflation"
        return f"an inflation of {float(f'{now * ratio:.2g}'):g}"

    def _too_much_spread(self) -> Finding | None:
        """Only a note, since the members may differ by one large pattern that happens to be right today."""
        parts = self.parts
        total = parts.variance + parts.mean**2
        most = total / chance_ratio(parts.count, -_LIKELY) - min(parts.error, parts.private)
        if most > parts.spread * min(0.25, chance_ratio(parts.patterns, -_LIKELY)):
            return None
        headline = (
            "The ensemble looks over-dispersive" if self._has_members else "The background error looks large"
        )
        return self._finding(
            "spread_too_large",
            "note",
            f"{headline} at {self.own.name!r}.",
            f"The prior's stated uncertainty is {self._root(parts.spread)}, but the innovations, observation "
            f"error included, are only {self._root(total)}.",
            f"If other times agree, try {'less inflation' if self._has_members else 'a smaller one'}: "
            "the analysis follows the noise of the observations too closely.",
        )

    @property
    def _neighbours_freedom(self) -> float:
        return min(self.parts.pairs, self.parts.count) / 1.5  # pairs overlap

    def _error_for(self, variance: float) -> str:
        """An error that was given anew would be multiplied by the factor again, so the factor is advised."""
        now, advice = self.settings.get("error_factor"), f"an error of {self._root(variance)}"
        now = now.get(self.own.name) if isinstance(now, Mapping) else now
        if isinstance(now, str):  # by set, as it is recorded
            now = dict(each.rpartition(": ")[::2] for each in now.split("; ")).get(self.own.name)
        if now is None or float(now) == 1:
            return advice
        factor = float(now) * sqrt(variance / self.parts.error)
        return f"an error factor of {float(f'{factor:.2g}'):g}, for {advice}"

    def _error_evidence(self) -> str:
        desroziers, count = self._desroziers(self.parts.mean)
        return (
            f"The stated error is {self._root(self.parts.error)}. Neighbouring innovations differ as if by "
            f"an error of {self._root(self.parts.private)} at most"
            f"{f', and the method of Desroziers gives {self._root(desroziers)}' if count else ''}."
        )

    def _too_small_an_error(self, doubtful: bool) -> Finding | None:
        """The neighbours' differences and the estimate of Desroziers both err high, for unlike reasons."""
        parts, own = self.parts, self.own
        desroziers, count = self._desroziers(parts.mean)
        ceiling = min(parts.private, desroziers) if count else parts.private
        chance = chance_ratio(self._neighbours_freedom, SURE)
        most = parts.error * max(_LEAST_RATIO, chance)
        if ceiling <= most:
            return None
        estimate = max(parts.private - self._expected, ceiling if count else 0.0)
        evidence = self._error_evidence()
        # Few members cannot fit dense, precise observations, so the prior's part must be ruled out: it is
        # too small to matter, or no field has the innovations' roughness.
        if parts.private <= most + chance * self._expected:
            noise = fitted_noise(own, parts.rows, _LEAST_RATIO)
            if noise.deviations < _LIKELY:
                return None
            doubtful = doubtful or noise.deviations < SURE
            estimate = max(estimate, min(parts.private, noise.factor * parts.error))
            evidence += (
                " Where they are densest, a field fitted to them leaves a noise of "
                f"{sqrt(noise.factor):.1f} times the stated error."
            )
        return self._finding(
            "error_too_small",
            "note" if doubtful else "problem",
            f"The stated error of {own.name!r} is about {sqrt(parts.error / estimate):.0%} of what the "
            "innovations suggest.",
            evidence,
            f"Try {self._error_for(estimate)}, which includes what the grid cannot represent, and "
            "look again. Where observations are far apart, too little spread looks the same.",
        )

    def _too_large_an_error(self) -> Finding | None:
        parts = self.parts
        lowest = min(1 / _LEAST_RATIO, chance_ratio(self._neighbours_freedom, -SURE))
        if self.correlated or not 0 < parts.private < parts.error * lowest:
            return None
        return self._finding(
            "error_too_large",
            "note",
            f"The stated error of {self.own.name!r} is at least {sqrt(parts.error / parts.private):.1f} "
            "times what the innovations suggest.",
            self._error_evidence(),
            f"Try {self._error_for(parts.private)}, unless it is large on purpose, to allow for "
            "errors that neighbours share.",
        )

    def _withheld(self) -> Finding | None:
        parts, own = self.parts, self.own
        scored = (own.status[parts.rows] == Status.WITHHELD) & np.isfinite(own.oma[parts.rows])
        rows = parts.rows[scored]
        if len(rows) < FEWEST:
            return None
        weight = parts.weight[scored] / parts.weight[scored].mean()
        before, after = (weight * misfit[rows] ** 2 for misfit in (own.omb, own.oma))
        # A prior that is right by luck can be made worse by as much as the analysis's own uncertainty.
        spread = own.optional("analysis_spread")
        luck = 0.0 if spread is None else float(np.mean(weight * np.nan_to_num(spread[rows]) ** 2))
        loss, count = float(np.mean(after - before)), min(len(rows), 100)
        chance = float(np.std(after - before, ddof=1)) / sqrt(count)
        likely, sure = (chance * stdtrit(count - 1, ndtr(each)) for each in (_LIKELY, SURE))
        if loss <= max(likely, 0.05 * before.mean()):
            return None
        return self._finding(
            "worse_at_withheld",
            "problem" if loss > max(sure, luck) else "note",
            f"The analysis is worse than the prior at the withheld observations of {own.name!r}.",
            f"At {len(rows)} of them the RMS misfit grew from {self._root(before.mean())} to "
            f"{self._root(after.mean())}.",
            "The analysis spreads noise or a bias. Try a shorter cutoff or larger observation errors, and "
            "check the assimilated sets for bias.",
        )
