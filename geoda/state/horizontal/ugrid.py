"""UGRID meshes that give the positions of their nodes only."""

import numpy as np

from geoda.errors import InputError
from geoda.kernels.sphere import unit_vectors
from geoda.state.catalogue import Catalogue


def connectivity_of(catalogue: Catalogue, name: str) -> tuple[str, str] | None:
    """For a variable on faces or edges that have no coordinates: its table of nodes, and its dimension."""
    mesh, location = catalogue.text(name, "mesh"), catalogue.text(name, "location")
    if any(c in catalogue.variables for c in catalogue.text(mesh, f"{location}_coordinates").split()):
        return None
    table = catalogue.text(mesh, f"{location}_node_connectivity")
    shared = [dim for dim in catalogue.dims.get(table, ()) if dim in catalogue.dims[name]]
    return (table, shared[0]) if len(shared) == 1 else None


def mean_positions(
    catalogue: Catalogue, table: str, dim: str, latitude: np.ndarray, longitude: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The centre of the nodes of each face or edge."""
    corner_dim = [other for other in catalogue.dims[table] if other != dim][-1]
    stored = catalogue.values(table, (dim, corner_dim))
    nodes = stored - float(catalogue.text(table, "start_index") or 0)
    used = (nodes >= 0) & (stored != float(catalogue.text(table, "_FillValue") or "nan"))
    if (nodes[used] >= latitude.size).any():
        raise InputError(
            f"{table!r} names node {stored[used].max():g}, expected one of {latitude.size}; "
            "check its start_index"
        )
    corners = unit_vectors(latitude, longitude)[np.where(used, nodes, 0).astype(np.int64)]
    x, y, z = np.where(used[..., None], corners, 0).sum(axis=1).T
    x[~used.any(axis=1)] = np.nan
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))
