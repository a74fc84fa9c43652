"""Other libraries' private names are used only in `geoda._compat`, and geoda survives their loss."""

import ast
import os
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import dask.array
import netCDF4
import pytest
import xarray as xr

import geoda
from geoda._compat import dask as dask_compat
from geoda._compat import numba as numba_compat
from geoda._compat import xarray as xarray_compat
from geoda.io.staging import source_files
from tests import cases

PACKAGE, ROOT = Path(geoda.__file__).parent, Path(__file__).parents[2]
LIBRARIES = {"dask", "distributed", "xarray", "numba", "netCDF4"}
# Whole modules, and single names, that the libraries document.
PUBLIC_MODULES = LIBRARIES | {"dask.array", "dask.config", "dask.task_spec", "numba.extending", "numba.types"}
PUBLIC_NAMES = {
    "dask.array.core.normalize_chunks",
    "dask.delayed",
    "dask.highlevelgraph.HighLevelGraph",
    "dask.multiprocessing.get",
    "dask.sizeof.sizeof",
    "dask.utils.format_bytes",
    "dask.utils.parse_bytes",
    "distributed.comm.get_address_host_port",
    "xarray.backends.BackendArray",
    "xarray.backends.BackendEntrypoint",
    "xarray.backends.NetCDF4DataStore",
    "xarray.coders.CFDatetimeCoder",
    "xarray.coders.CFTimedeltaCoder",
}
UNDOCUMENTED = {"data_producer", "datastore", "magic_tuple", "make_array", "memory_manager", "thread_state"}
UNDOCUMENTED |= {"no_cfunc_wrapper", "no_cpython_wrapper"}
OF_NAMED_TUPLES = {"_asdict", "_field_defaults", "_fields", "_make", "_replace"}
OF_PYTHON = OF_NAMED_TUPLES | {"_current_frames", "_getframe", "_exit"}
OF_GEODA = {"_run"}  # shared by two of its modules


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def spelled(node):
    """A chain of attributes as dotted text; only its names, if it begins with anything else."""
    return (
        f"{spelled(node.value)}.{node.attr}" if isinstance(node, ast.Attribute) else getattr(node, "id", "")
    )


def own_names(tree):
    """The private names that a module gives to its own functions, fields and attributes."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and spelled(node.value) in ("self", "cls"):
            yield node.attr


def is_documented(dotted):
    """Whether a dotted name stays within the documented modules and names."""
    parts = dotted.split(".")
    prefixes = [".".join(parts[: end + 1]) for end in range(len(parts))]
    if PUBLIC_NAMES.intersection(prefixes) or any(name.startswith(f"{dotted}.") for name in PUBLIC_NAMES):
        return True
    inner = [prefix for prefix in prefixes if prefix not in PUBLIC_MODULES]
    return not inner or not (inner[0] in sys.modules or is_private(inner[0].rpartition(".")[2]))


def private_uses(source):
    tree = ast.parse(source)
    own = set(own_names(tree)) | OF_PYTHON | OF_GEODA
    roots, dotted, names = {"xr": "xarray", "da": "dask.array"}, [], []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            dotted += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            dotted += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Attribute):
            root, _, rest = spelled(node).partition(".")
            dotted.append(f"{roots.get(root, root)}.{rest}")
            names.append("worker_state" if spelled(node).endswith("worker.state") else node.attr)
        elif isinstance(node, ast.keyword) and node.arg:
            names.append(node.arg)
        elif isinstance(node, ast.Call) and spelled(node.func) in ("getattr", "hasattr", "setattr"):
            names.append(str(getattr(node.args[1], "value", "")))
        elif isinstance(node, ast.Constant) and node.value in ("_nrt", *UNDOCUMENTED):
            names.append(node.value)
    hidden = UNDOCUMENTED | {"worker_state"}
    # CF's attributes, such as _FillValue, begin with a capital.
    return {
        name for name in names if name in hidden or (is_private(name) and name.islower() and name not in own)
    } | {name for name in dotted if name.partition(".")[0] in LIBRARIES and not is_documented(name)}


@pytest.fixture(scope="module")
def _libraries_loaded():
    """So that `sys.modules` tells their submodules from their other names."""
    for name in (*LIBRARIES, "dask.array"):
        __import__(name)


@pytest.mark.usefixtures("_libraries_loaded")
def test_no_private_name_is_used_outside_compat():
    files = [path for path in PACKAGE.rglob("*.py") if "_compat" not in path.relative_to(PACKAGE).parts]
    assert files
    found = {str(path.relative_to(PACKAGE)): private_uses(path.read_text("utf-8")) for path in files}
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.usefixtures("_libraries_loaded")
@pytest.mark.parametrize(
    "source",
    [
        "from dask._task_spec import convert_legacy_graph",
        "from dask.array.core import getter",
        "from xarray.core import indexing",
        "import numba.core.caching",
        "xr.conventions.decode_cf_variable",
        "netCDF4._netCDF4.__file__",
        "variable._data = lazy",
        "getattr(store, '_filename', None)",
        "Task(key, read, _data_producer=True)",
        "options = {'_nrt': False}",
        "worker.state.nthreads",
    ],
)
def test_every_spelling_of_a_private_name_is_seen(source):
    assert private_uses(source)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A prior as one file and as a file for each member, observations, and their analysis."""
    folder, prior = tmp_path_factory.mktemp("case"), cases.state(members=4)
    observations = cases.scattered(prior, "t", 12)
    prior.to_netcdf(folder / "prior.nc")
    for number in range(4):
        prior.isel(member=number, drop=True).to_netcdf(folder / f"mem{number}.nc")
    observations.to_netcdf(folder / "observations.nc")
    expected = geoda.assimilate(
        prior, observations, localization=geoda.GaspariCohn(cutoff="1500 km")
    ).analysis
    expected[["t"]].drop_vars("member").drop_attrs().to_netcdf(folder / "expected.nc")
    return folder


def run(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.splitlines()


OF_XARRAY = [
    "xarray.core.indexing:LazilyIndexedArray",
    "xarray.core.indexing:explicit_indexing_adapter",
    "xarray.core.indexing:IndexingSupport",
    "xarray:Variable._data",
    "xarray:Variable._in_memory",
    "xarray.backends.file_manager:FILE_CACHE",
    "xarray.backends.netCDF4_:NETCDF4_PYTHON_LOCK",
]
OF_DASK = [
    "dask.system:CPU_COUNT",
    "dask.base:get_scheduler",
    "dask.task_spec:Task.data_producer",
    "distributed.system:MEMORY_LIMIT",
    *(f"dask.array.core:{name}" for name in ("getter", "getter_inline", "getter_nofancy")),
    *(f"dask.array.chunk:{name}" for name in ("getitem", "astype")),
]
OF_NUMBAS_CACHE = [
    *(f"numba.core.caching:{name}" for name in ("FunctionCache", "IndexDataCacheFile", "NullCache")),
    "numba.core.caching:FunctionCache._impl",
    "numba.core.caching:FunctionCache._cache_file",
]
OF_NUMBAS_COMPILER = [
    "numba.core.cpu:CPUTargetOptions",
    "numba.core.codegen:JITCPUCodegen.magic_tuple",
    "numba.core.cpu:CPUContext.make_array",
]


@pytest.mark.parametrize(
    "names",
    [
        *(pytest.param([name], id=name) for name in OF_XARRAY),
        pytest.param(OF_XARRAY + OF_DASK, id="xarray and dask"),
        pytest.param(OF_NUMBAS_CACHE + OF_NUMBAS_COMPILER, id="numba"),
    ],
)
def test_a_rename_changes_no_analysis_and_leaves_the_inputs_guarded(folder, names):
    assert run("-m", "tests.compat.renamed", folder, *names) == ["in memory", "lazy"]


def test_a_lazy_prior_is_refused_if_its_graph_cannot_be_read(folder):
    done, refusal = run("-m", "tests.compat.renamed", folder, "dask._task_spec:convert_legacy_graph")
    assert done == "in memory"
    assert "Load the state first" in refusal


@pytest.mark.parametrize("name", OF_NUMBAS_CACHE)
def test_a_rename_in_numbas_cache_leaves_no_stale_code(tmp_path, name):
    kernel = "from geoda.kernels.compiled import kernel\n"
    (tmp_path / "outer.py").write_text(
        f"{kernel}from inner import inner\n@kernel\ndef outer(): return inner()"
    )
    code = f"from tests.compat.renamed import hide; hide({name!r}); import outer; print(outer.outer())"
    for number in "12":
        (tmp_path / "inner.py").write_text(f"{kernel}@kernel\ndef inner(): return {number}")
        assert run("-B", "-c", code, PYTHONPATH=str(tmp_path)) == [number]


@pytest.mark.parametrize("options", [{}, {"inline_array": True}])
def test_the_files_behind_a_lazy_array_are_found_but_no_other_open_file(folder, options):
    paths = sorted(folder.glob("mem*.nc"))
    with (
        xr.open_dataset(folder / "prior.nc"),
        xr.open_mfdataset(paths, combine="nested", concat_dim="member", **options) as joined,
    ):
        assert set(source_files(joined + 1)) == set(map(str, paths))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarr_stores_behind_a_lazy_array_are_found_but_no_plain_folder(tmp_path, zarr_format):
    pytest.importorskip("zarr")
    paths = [tmp_path / "a.zarr", tmp_path / "b.zarr"]
    for path in paths:
        xr.Dataset({"t": ("x", [1.0, 2.0])}).to_zarr(path, zarr_format=zarr_format, consolidated=False)
    joined = xr.concat([xr.open_zarr(path, consolidated=False) for path in paths], "member")
    joined["listed"] = (), dask.array.from_delayed(dask.delayed(os.listdir)(tmp_path), (), object)
    assert set(source_files(joined)) == set(map(str, paths))


def test_a_task_runs_without_the_mark_of_loading(monkeypatch):
    assert dask_compat.loads_data(dask_compat.task("key", abs, -1, loads=True))
    monkeypatch.setattr(dask_compat, "_MARKS_LOADING", False)
    assert dask_compat.task("key", abs, -1, loads=True)() == 1


def test_the_client_is_found_without_dasks_own_search(monkeypatch):
    from distributed import Client

    from geoda.engine.tiles import active_client

    monkeypatch.setattr(dask_compat, "find", lambda *_: None)
    with Client(
        processes=False, n_workers=0, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as client:
        assert active_client() is client
        with dask.config.set(scheduler="threads"):
            assert active_client() is None


def test_a_worker_that_tells_nothing_has_one_thread_and_holds_no_chunk():
    assert dask_compat.worker_size(SimpleNamespace()) == (1, 0)
    assert not dask_compat.is_still_wanted(SimpleNamespace())


def test_a_file_stays_open_without_netcdfs_flag(monkeypatch):
    file, kept = object(), []
    monkeypatch.setattr(netCDF4, "Dataset", type("Dataset", (), {}))
    monkeypatch.setattr(xarray_compat, "_NEVER_CLOSED", kept)
    xarray_compat.never_close(file)
    assert kept == [file]


def test_no_fallback_is_needed_with_the_installed_versions():
    """A failure here costs users only speed, and says which name to look for."""
    assert len(numba_compat.lean_options(allocates=False, called_from_python=False)) == 3
    assert (len(dask_compat.READERS), len(dask_compat.INDEXERS), len(dask_compat.CASTS)) == (3, 1, 1)
    assert not isinstance(xarray_compat.NETCDF_LOCK, type(threading.Lock()))
    variable = xr.Variable("x", xarray_compat.lazy_values(print, (3,), float))
    assert xarray_compat.reader_of(variable) is print
    assert not xarray_compat.is_in_memory(variable)
