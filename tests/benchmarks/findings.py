"""How often findings notice a planted fault, and how often they speak of a healthy analysis.

Run with `python -m tests.benchmarks.findings [SEEDS]`.
"""

import sys
import warnings
from collections import Counter

import geoda
from tests.diagnostics.twins import analysed, series_twin, twin, wind_twin


def interpolated(seed, *, background_error=1.0, count=100):
    prior, observations = twin(seed, count=count)
    return geoda.optimal_interpolation(
        prior.mean("member", keep_attrs=True),
        observations,
        background_error=background_error,
        correlation=geoda.GaspariCohn(cutoff="1200 km"),
    )


def filtered(make):
    return lambda seed, **case: analysed(*make(seed, **case))


SNAPSHOT, SERIES, WIND = map(filtered, (twin, series_twin, wind_twin))
# The analysis, its keywords, and the kinds that name its fault: None for any finding at all.
CASES = [
    (SNAPSHOT, {"count": 300}, None),
    (SNAPSHOT, {"count": 30}, None),
    (SNAPSHOT, {"count": 200, "length": 10}, None),
    (SNAPSHOT, {"count": 200, "common": 0.3}, None),
    (SNAPSHOT, {"count": 200, "common": 0.8}, None),
    (SNAPSHOT, {"count": 200, "members": 6}, None),
    (SNAPSHOT, {"count": 200, "members": 6, "noise": 0.2}, None),
    (SNAPSHOT, {"count": 200, "members": 6, "spread": 0.6}, None),
    (SNAPSHOT, {"count": 30, "spread": 0.5, "error": 0.45}, None),
    (SNAPSHOT, {"count": 300, "bias": 1.0}, {"bias"}),
    (SNAPSHOT, {"count": 300, "bias": 1.5}, {"bias"}),
    (SNAPSHOT, {"count": 30, "bias": 1.5}, {"bias"}),
    (SERIES, {}, None),
    (SERIES, {"stations": 1}, None),
    (SERIES, {"amplitude": 0, "memory": 0}, None),
    (SERIES, {"hours": 12, "common": 0.8}, None),
    (SERIES, {"zone": 1}, {"shifted_clock"}),
    (SERIES, {"zone": 2}, {"shifted_clock"}),
    (SERIES, {"zone": -5, "step": 3}, {"shifted_clock"}),
    (SERIES, {"zone": 8, "stations": 1}, {"shifted_clock"}),
    (SERIES, {"zone": 3, "hours": 24}, {"shifted_clock"}),
    (interpolated, {}, None),
    (interpolated, {"count": 3}, None),
    (interpolated, {"background_error": 100}, {"spread_too_large"}),
    (interpolated, {"background_error": 1000, "count": 3}, {"spread_too_large"}),
    (interpolated, {"background_error": 0.001}, {"spread_too_small"}),
    (WIND, {}, None),
    (WIND, {"observed": "speed", "modelled": "speed"}, None),
    (WIND, {"observed": "speed"}, {"wrong_quantity"}),
    (WIND, {"modelled": "speed"}, {"wrong_quantity"}),
    (WIND, {"observed": "speed", "westerly": 8}, None),
]


def main(seeds: int) -> None:
    warnings.simplefilter("ignore", geoda.GeodaWarning)
    names = {SNAPSHOT: "snapshot", SERIES: "series", WIND: "wind", interpolated: "single field"}
    for analyse, case, kinds in CASES:
        found = [
            [each for each in analyse(seed, **case).findings() if kinds is None or each.kind in kinds]
            for seed in range(seeds)
        ]
        noticed = sum(map(bool, found)) / seeds
        sure = sum(any(each.severity == "problem" for each in own) for own in found) / seeds
        counts = dict(Counter(each.kind for own in found for each in own))
        print(f"{names[analyse]} {case}: {noticed:.0%}, as a problem {sure:.0%} {counts}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
