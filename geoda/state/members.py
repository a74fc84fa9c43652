"""Finding the dimension of the ensemble members."""

from geoda.errors import InputError, listing
from geoda.state.catalogue import Catalogue
from geoda.state.conventions import FACE_DIMS, names_members

_MARKS = {"standard_name": "realization", "axis": "E", "_CoordinateAxisType": "Ensemble", "grads_dim": "e"}


def find_member_dim(catalogue: Catalogue) -> str | None:
    """The member dimension, or None for a single state. A scalar `number` is no ensemble."""
    sizes = catalogue.sizes
    candidates = [dim for dim in catalogue.annotations("member_dim") if dim in sizes]
    if not candidates:
        marked = {
            dims[0]
            for name, dims in catalogue.dims.items()
            if len(dims) == 1 and any(catalogue.text(name, key) == mark for key, mark in _MARKS.items())
        }
        marked = {dim for dim in marked if not _counts_faces(catalogue, dim)}
        candidates = [dim for dim in sizes if dim in marked or names_members(dim)]
        candidates = [dim for dim in candidates if sizes[dim] > 1] or candidates[:1]
    if len(candidates) > 1:
        raise InputError(
            f"In {catalogue.origin}, the members could lie along any of {listing(candidates)}, expected one "
            "such dimension. Choose with member_dim=."
        )
    return candidates[0] if candidates else None


def _counts_faces(catalogue: Catalogue, dim: str) -> bool:
    """GEOS marks the faces of its cubed sphere as an ensemble, so that GrADS can show them."""
    return str(dim).lower() in FACE_DIMS or "cubed" in catalogue.text(dim, "long_name").lower()
