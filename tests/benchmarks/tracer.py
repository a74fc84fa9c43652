"""data/reanalysis.toml over 100 cycles, with each set alone and with both, scored against its truth."""

import tomllib
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import NamedTuple

import numpy as np

import geoda
from geoda.models.transport_twin import tracer_twin
from tests.benchmarks.measuring import header, row

CONFIG = Path(__file__).parents[2] / "data/reanalysis.toml"
SETTINGS = tomllib.loads(CONFIG.read_text("utf-8"))
START, DAY = np.datetime64(SETTINGS["period"]["start"], "ns"), np.timedelta64(1, "D")


class Scores(NamedTuple):
    """Means over the cycles in ppb, and the wrong region's last emission as a share of the true one."""

    error: float
    spread: float
    emission: float


def scored(states):
    twin, errors, spreads = tracer_twin(start=START, **SETTINGS["twin"]), [], []
    for state in states:
        errors.append(twin.error(state, state.time.values))
        spreads.append(twin.spread(state))
    emission = twin.region_emission(state) / twin.region_emission(twin.truth(START))
    return Scores(np.mean(errors), np.mean(spreads), emission)


def free_run(cycles):
    twin = tracer_twin(start=START, **SETTINGS["twin"])
    state = twin.prior
    for start, end in pairwise(START + DAY * np.arange(cycles + 1)):
        yield (state := twin.model(state, start, end))


def analyses(folder):
    run = geoda.open_run(folder)[["ch4", "emission_scale"]]
    return (run.isel(time=cycle).compute() for cycle in range(run.sizes["time"]))


def reanalysis(folder, cycles, sets):
    observations = [{"twin": name} for name in sets]
    return geoda.run(CONFIG, period={"end": START + cycles * DAY}, observations=observations, output=folder)


def report(quick):
    cycles = 2 if quick else 100

    def show(label, scores, cost):
        error, spread, emission = scores
        row(label, f"{error:.2f} ppb", f"{spread:.2f} ppb", f"{spread / error:.2f}", f"{emission:.1%}", cost)

    header("Assimilated", "Error", "Spread", "Spread / error", "Emission / true", "CPU time a cycle")
    show("nothing", scored(free_run(cycles)), "")
    for sets in (["stations", "satellite"], ["stations"], ["satellite"]):
        with TemporaryDirectory() as folder:
            started = process_time()
            reanalysis(folder, cycles, sets)
            cost = f"{(process_time() - started) / cycles:.2f} s"
            show(" and ".join(sets), scored(analyses(folder)), cost)
