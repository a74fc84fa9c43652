"""Batch reanalysis: a period cut into windows, each analysed and committed to a folder.

    configuration  `schema`, `config` and `values` read the tables, and `plan` makes them ready to run
    `inputs`       the prior and the observations of a window
    `models`       the forecast over a window
    `storage`      the run's folder, and `open_run`
    `loop`         `run` itself; start reading at `loop/running.py`

All of them speak of `windows` and of `states` at one instant.
"""
