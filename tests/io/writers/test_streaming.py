"""Holding workers back must not hold up the recovery from a lost one."""

import time

import dask.array as da
import numpy as np
from distributed import Client

from geoda.engine import streaming

HOLD, EXPIRED = streaming._hold, []


def recorded_hold(chunk):
    start = time.monotonic()
    HOLD(chunk)
    EXPIRED.append(time.monotonic() - start >= streaming._LONGEST_HOLD_SECONDS)


def test_no_hold_runs_out_while_a_lost_chunk_is_made_again(monkeypatch):
    monkeypatch.setattr(streaming, "_hold", recorded_hold)
    monkeypatch.setattr(streaming, "_LONGEST_HOLD_SECONDS", 3)
    monkeypatch.setattr(streaming, "_BATCH_BYTES", streaming._HELD_BYTES)
    array = da.arange(12 * 2**17, chunks=2**17, dtype=float)
    stored, lost = np.zeros(array.shape), []
    options = {"processes": False, "dashboard_address": "127.0.0.1:0", "protocol": "inproc://"}
    with Client(n_workers=2, threads_per_worker=1, **options) as client:
        gather = client.gather

        def gather_after_a_death(futures, **options):
            if not lost:
                time.sleep(0.3)  # for the other worker to be held
                lost.extend(client.who_has(futures)[futures[0].key])
                client.sync(client.cluster.scheduler.remove_worker, lost[0], stimulus_id="killed")
            return gather(futures, **options)

        monkeypatch.setattr(client, "gather", gather_after_a_death)
        streaming.run_streams([streaming.Stream(array, stored.__setitem__)])
    np.testing.assert_array_equal(stored, np.arange(array.size))
    assert lost
    assert set(EXPIRED) == {False}
