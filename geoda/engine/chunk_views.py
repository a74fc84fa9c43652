"""Reading part of a dask chunk without computing the whole of it.

xarray opens a file as one large chunk, and joins files by steps that only relabel axes. Where a chunk is
such a chain of steps on an array that can be sliced, a slice of the chunk is traced back to a slice of
that array.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from dask.array import chunk as chunk_functions
from dask.array.core import getter, getter_inline, getter_nofancy
from dask.task_spec import Alias, DataNode, GraphNode, Task, TaskRef
from dask.typing import Key

from geoda.state.default_fill import without_fill

# Gives a part of a chunk. The slices have a start and a stop, neither negative, and no step.
View = Callable[[tuple[slice, ...]], np.ndarray]
Shaped = tuple[View, tuple[int, ...]]

_GETTERS = (getter, getter_inline, getter_nofancy)
_POINTWISE = (
    operator.add,
    operator.sub,
    operator.mul,
    operator.truediv,
    operator.neg,
    chunk_functions.astype,
    without_fill,
)
_LONGEST_CHAIN = 50


def view_of(node: Any, nodes: Mapping[Key, GraphNode], depth: int = 0) -> Shaped | None:
    """A view of the node's result and its shape, or None if it can only be computed whole."""
    node = _resolved(node, nodes)
    if type(node) is not Task or not node.args or depth > _LONGEST_CHAIN:
        return None
    first, *others = (_resolved(argument, nodes) for argument in node.args)
    if any(_is_computed(each) for each in (*others, *node.kwargs.values())):
        return None
    constants = [_constant(each) for each in others]
    options = {name: _constant(each) for name, each in node.kwargs.items()}
    if node.func in _GETTERS and not _is_computed(first):
        source = _constant(first)
        read = partial(_read, node.func, source, constants[1:], options)
        return _indexed(read, tuple(source.shape), constants[0]) if hasattr(source, "shape") else None
    inner = view_of(first, nodes, depth + 1)
    return inner and _step(node.func, *inner, constants, options)


def _step(
    function: Any, view: View, shape: tuple[int, ...], constants: list[Any], options: dict[str, Any]
) -> Shaped | None:
    given = [*constants, *options.values()]
    if function in (operator.getitem, chunk_functions.getitem):
        return _indexed(view, shape, constants[0])
    if function is np.transpose and len(given) == 1 and given[0] is not None:
        return partial(_transposed, view, tuple(given[0])), tuple(shape[axis] for axis in given[0])
    if function is np.broadcast_to and len(given) == 1:
        return partial(_broadcast, view, shape), tuple(given[0])
    if function in _POINTWISE and all(np.isscalar(each) or isinstance(each, np.dtype) for each in given):
        return partial(_pointwise, view, function, constants, options), shape
    return None


def _resolved(node: Any, nodes: Mapping[Key, GraphNode]) -> Any:
    while isinstance(node, TaskRef | Alias):
        key = node.target if isinstance(node, Alias) else node.key
        if key not in nodes or nodes[key] is node:
            break
        node = nodes[key]
    return node


def _is_computed(node: Any) -> bool:
    if isinstance(node, Task) and hasattr(node, "constructor"):  # a tuple or list
        return any(map(_is_computed, node.args))
    return isinstance(node, TaskRef | GraphNode) and not isinstance(node, DataNode)


def _constant(node: Any) -> Any:
    return node({}) if isinstance(node, GraphNode) else node


def _indexed(view: View, shape: tuple[int, ...], index: Any) -> Shaped | None:
    """For NumPy's basic indexing."""
    index = index if isinstance(index, tuple) else (index,)
    index += (slice(None),) * (len(shape) - sum(part is not None for part in index))
    if not all(part is None or isinstance(part, slice | Integral) for part in index):
        return None
    sizes = iter(shape)
    picks = [None if part is None else range(next(sizes))[part] for part in index]
    lengths = tuple(1 if pick is None else len(pick) for pick in picks if not isinstance(pick, int))
    return partial(_picked, view, picks), lengths


def _picked(view: View, picks: Sequence[range | int | None], wanted: tuple[slice, ...]) -> np.ndarray:
    parts, spans = iter(wanted), []
    within: list[Any] = []
    for pick in picks:
        if pick is None:
            next(parts)
            within.append(None)
        elif isinstance(pick, int):
            spans.append(slice(pick, pick + 1))
            within.append(0)
        else:
            run = pick[next(parts)]
            spans.append(slice(min(run[0], run[-1]), max(run[0], run[-1]) + 1))
            within.append(slice(None, None, run.step))
    return view(tuple(spans))[(*within, ...)]


def _read(
    get: Callable[..., Any],
    source: Any,
    arguments: list[Any],
    options: dict[str, Any],
    wanted: tuple[slice, ...],
) -> np.ndarray:
    return np.asanyarray(get(source, wanted, *arguments, **options))


def _transposed(view: View, axes: tuple[int, ...], wanted: tuple[slice, ...]) -> np.ndarray:
    return view(tuple(wanted[axis] for axis in np.argsort(np.mod(axes, len(axes))))).transpose(axes)


def _broadcast(view: View, shape: tuple[int, ...], wanted: tuple[slice, ...]) -> np.ndarray:
    own = zip(shape, wanted[len(wanted) - len(shape) :], strict=True)
    values = view(tuple(slice(0, 1) if size == 1 else part for size, part in own))
    return np.broadcast_to(values, [part.stop - part.start for part in wanted])


def _pointwise(
    view: View,
    function: Callable[..., Any],
    constants: list[Any],
    options: dict[str, Any],
    wanted: tuple[slice, ...],
) -> np.ndarray:
    return function(view(wanted), *constants, **options)
