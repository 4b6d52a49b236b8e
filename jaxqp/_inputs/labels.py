"""Put pandas arguments in one order, by their labels. pandas is imported only by a caller who uses it."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxqp._inputs.arrays import Arguments, is_pandas, to_array
from jaxqp._inputs.triangle import refuse_upper_triangle

_MEANINGS = {
    **dict.fromkeys(("Q", "c", "lb", "ub", "warm_start"), "variables"),
    **dict.fromkeys(("A", "b"), "A"),
    **dict.fromkeys(("G", "h", "h_lower"), "G"),
    **dict.fromkeys(("F", "g"), "F"),
    **dict.fromkeys(("softness", "penalty"), "rows"),
}
"""What an argument's index labels. The columns of a matrix label the variables."""
_LEAST_SQUARES_ORDER = ("F", "g", "A", "b", "G", "h", "lb", "ub")
_SHOWN = 5


class Labels(NamedTuple):
    """A pandas `Index` for the variables, and for the rows of A and of G, in the solution's order, or None."""

    variables: Any = None
    A: Any = None
    G: Any = None


class _Axis(NamedTuple):
    owner: str
    labels: Any


def aligned(given: Arguments, warm_start: Any = None) -> tuple[Arguments, Any, Labels]:
    """The arguments and the warm start, with each labelled axis in the order of the first that has its meaning."""
    if not _has_pandas((*given, warm_start)):
        return given, warm_start, Labels()
    values = given._asdict() | {"warm_start": warm_start, "Q": _square(given.Q)}
    groups: dict[str, list[_Axis]] = {meaning: [] for meaning in _MEANINGS.values()}
    for name in dict.fromkeys((*(() if given.F is None else _LEAST_SQUARES_ORDER), *values)):
        for part in values[name] if _is_list_of_rows(name, values[name]) else [values[name]]:
            for meaning, labels in zip(_meanings(name, part), _axes(part), strict=False):
                groups[meaning].append(_Axis(name, labels))
    orders = {meaning: next(iter(_labelled(axes, axes)), None) for meaning, axes in groups.items()}
    orders["rows"] = _all_rows(groups["A"], groups["G"], groups["rows"])

    def in_order(name: str, value: Any) -> Any:
        if _is_list_of_rows(name, value):
            return [in_order(name, row) for row in value]
        for axis, meaning in enumerate(_meanings(name, value)):
            if (order := orders[meaning]) and _labelled([_Axis(name, value.axes[axis])], [order, *groups[meaning]]):
                value = _reordered(name, value, axis, order)
        return value

    *arguments, warm_start = (in_order(name, value) for name, value in values.items())
    labels = (order and order.labels for order in (orders[meaning] for meaning in Labels._fields))
    return Arguments(*arguments), warm_start, Labels(*labels)


def in_one_order(names: Iterable[str], values: Sequence[Any]) -> Sequence[Any]:
    """Values whose axes have no known meaning. Axes that hold the same labels get the order of the first of them."""
    orders: dict[frozenset[Any], _Axis] = {}

    def in_order(name: str, value: Any) -> Any:
        for axis, labels in enumerate(_axes(value)):
            if labels.is_unique and not _is_default(labels):
                value = _reordered(name, value, axis, orders.setdefault(frozenset(labels), _Axis(name, labels)))
        return value

    return list(map(in_order, names, values))


def _has_pandas(values: Iterable[Any]) -> bool:
    kinds = set(map(type, values))
    if list in kinds or tuple in kinds:
        kinds.update(type(item) for value in values if type(value) in (list, tuple) for item in value)
    return any(map(is_pandas, kinds))


def _axes(value: Any) -> list[Any]:
    return getattr(value, "axes", []) if is_pandas(value.__class__) else []


def _is_list_of_rows(name: str, value: Any) -> bool:
    return name in ("Q", "A", "G", "F") and type(value) in (list, tuple) and any(map(_axes, value))


def _meanings(name: str, value: Any) -> tuple[str, ...]:
    """Those of the labelled axes. A shape that is wrong has none, and gets its own error later."""
    if not _axes(value) or name not in _MEANINGS:
        return ()
    if name in ("A", "G", "F"):
        return (name, "variables")[-value.ndim :]
    if value.shape[1:] in ((), (1,)):
        return (_MEANINGS[name],)
    return ("variables", "variables") if name == "Q" and value.shape[0] == value.shape[1] else ()


def _is_default(labels: Any) -> bool:
    return labels.inferred_type in ("integer", "empty") and np.array_equal(labels, np.arange(len(labels)))


def _labelled(axes: Sequence[_Axis], beside: Sequence[_Axis]) -> list[_Axis]:
    """Those that have labels. pandas' default index 0, 1, ... counts only beside other integers."""
    numbered = any("integer" in other.inferred_type and not _is_default(other) for _, other in beside)
    return [axis for axis in axes if numbered or not _is_default(axis.labels)]


def _square(Q: Any) -> Any:
    """A frame for Q with the same labels on both axes, which any later order then permutes alike."""
    if len(_meanings("Q", Q)) < 2:
        return Q
    axes = [_Axis("Q", labels) for labels in Q.axes]
    labelled = _labelled(axes, axes)
    if len(labelled) == 1:
        Q = Q.set_axis(labelled[0].labels, axis=0).set_axis(labelled[0].labels, axis=1)
    Q = _reordered("Q's columns", Q, 1, _Axis("its rows", Q.index))
    refuse_upper_triangle(to_array("Q", Q))  # Another order would hide the triangle.
    return Q


def _all_rows(of_A: list[_Axis], of_G: list[_Axis], weights: list[_Axis]) -> _Axis | None:
    """The labels of A's rows and then G's. A block without any takes those that the other leaves to the weights."""
    A, G = (_labelled(axes, [*axes, *weights]) for axes in (of_A, of_G))
    weights = _labelled(weights, [*A, *G, *weights])
    if not (weights and (A or G)):
        return next(iter(weights), None)
    known, first = set((A or G)[0].labels), weights[0].labels
    rest = first[:0] if _is_default(first) else first[[label not in known for label in first]]
    above, below = (axes[0].labels if axes else rest for axes in (A, G))
    return _Axis("the rows of A and G", above.append(below))


def _reordered(name: str, value: Any, axis: int, order: _Axis) -> Any:
    labels, (owner, wanted) = value.axes[axis], order
    if labels.nlevels > 1 and None not in labels.names and set(labels.names) == set(wanted.names):
        labels = labels.reorder_levels(wanted.names)
    if labels.equals(wanted):
        return value
    place, known = {label: k for k, label in enumerate(labels)}, set(wanted)
    faults = {
        "missing": [label for label in wanted if label not in place],
        "extra": [label for label in place if label not in known],
        "repeated": [*labels[labels.duplicated()], *wanted[wanted.duplicated()]],
    }
    if found := [f"{words} {culprits[:_SHOWN]}" for words, culprits in faults.items() if culprits]:
        raise ValueError(
            f"The labels of {name} cannot be matched with those of {owner} ({'; '.join(found)}). Give both the "
            "same labels, each once, or call .to_numpy() to go by position."
        )
    return value.take([place[label] for label in wanted], axis=axis)
