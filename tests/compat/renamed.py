"""Analyse the files in a folder with some names of other libraries hidden from geoda, as if renamed.

Run as `python -m tests.compat.renamed FOLDER MODULE:NAME ...`. The libraries themselves still see the names.
"""

import inspect
import sys
from functools import reduce
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
import xarray as xr


def _refuse_geoda(name):
    if sys._getframe(2).f_globals["__name__"].startswith("geoda"):
        raise AttributeError(name)


class _Hidden:
    """Stands in a class for one of its attributes, or for an attribute of its instances."""

    def __init__(self, kind, name):
        self.name, self.original = name, inspect.getattr_static(kind, name, None)

    def __get__(self, instance, kind=None):
        _refuse_geoda(self.name)
        if self.original is not None:
            return self.original.__get__(instance, kind)
        if instance is None or self.name not in vars(instance):
            raise AttributeError(self.name)
        return vars(instance)[self.name]

    def __set__(self, instance, value):
        if self.original is None:
            vars(instance)[self.name] = value
        else:
            self.original.__set__(instance, value)


def hide(target):
    module, path = target.split(":")
    *parents, name = path.split(".")
    owner = reduce(getattr, parents, import_module(module))
    if not isinstance(owner, ModuleType):
        setattr(owner, name, _Hidden(owner, name))
        return

    class Renamed(type(owner)):
        def __getattribute__(self, wanted):
            if wanted == name:
                _refuse_geoda(name)
            return super().__getattribute__(wanted)

    owner.__class__ = Renamed


def main(folder, *targets):
    for target in targets:
        hide(target)
    import geoda

    folder = Path(folder)
    paths, expected = sorted(folder.glob("mem*.nc")), xr.load_dataset(folder / "expected.nc")
    observations = xr.load_dataset(folder / "observations.nc")

    def check(prior, inputs):
        result = geoda.assimilate(prior, observations, localization=geoda.GaspariCohn(cutoff="1500 km"))
        np.testing.assert_allclose(result.analysis.t, expected.t, rtol=1e-13)
        with pytest.raises(geoda.InputError, match="would overwrite the input"):
            result.to_netcdf(inputs[-1])

    with xr.open_dataset(folder / "prior.nc") as unread:
        check(unread, [folder / "prior.nc"])
    check(geoda.open_ensemble(paths).load(), paths)
    print("in memory")
    try:
        check(geoda.open_ensemble(paths), paths)
        check(xr.open_mfdataset(paths, combine="nested", concat_dim="member"), paths)
        print("lazy")
    except geoda.GeodaError as error:
        print(error)


if __name__ == "__main__":
    main(*sys.argv[1:])
