"""The diagnosis of a layer, in terms of the user's own constraints, variables and parameters."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxqp._api import read_call
from jaxqp._diagnosis import Diagnosis, Examiner, listing
from jaxqp._solution import Solution
from jaxqp._status import Reason
from jaxqp.cvxpy._affine import Values
from jaxqp.cvxpy._attributes import Attributes
from jaxqp.cvxpy._model import Model

Named = Sequence[tuple[str, np.ndarray]]
"""The text of each constraint with its rows of the program, or the name of each variable with its columns."""


class Parameter(NamedTuple):
    name: str
    attributes: Attributes
    value: Array


def abridged(constraint: Any) -> str:
    """Its text on one short line, without the entries of constant matrices and of long vectors."""
    return textwrap.shorten(
        re.sub(r"(?s)\[\[.*?\]\]|\[[^][,]{20,}\]", "[...]", str(constraint)), 80, placeholder=" ..."
    )


def diagnose(
    model: Model, constraints: Named, parameters: Sequence[Parameter], solution: Solution, options: dict[str, Any]
) -> Diagnosis:
    dtype, squares = solution.x.dtype, model.squares
    values = Values([p.attributes(p.value, dtype)[0].ravel() for p in parameters], dtype)
    given = model.arguments(values)
    found = _Examiner(model, constraints, parameters, values, given).examine(solution, *read_call(given | options))
    found = replace(found, violation=[found.violation[rows] for _, rows in constraints])
    if found.direction is None:
        return found
    direction = np.append(squares.scale * np.append(found.direction, 0)[squares.source], 0).astype(dtype)
    return replace(found, direction=[direction[columns] for _, columns in model.program.named_columns])


class _Examiner(Examiner):
    """It sees each row of the program as a row of G, including those that the solver took as bounds."""

    def __init__(
        self, model: Model, constraints: Named, parameters: Sequence[Parameter], values: Values, given: dict[str, Any]
    ) -> None:
        self.model, self.constraints, self.parameters, self.values = model, constraints, parameters, values
        program, bounds, (m, _) = model.program, model.bounds, model.C.shape
        limits, present = program.d(values), ~model.squares.substituted
        h, h_lower = np.where(present, limits, np.inf), np.where(present & program.is_equality, limits, -np.inf)
        softness, penalty = np.zeros(m), np.full(m, np.inf)
        softness[model.rows], penalty[model.rows] = model.softness, model.penalty
        whole = {"Q": given["Q"], "c": given["c"], "softness": softness, "penalty": penalty}
        whole |= {"lb": bounds.lower.tightest(values), "ub": bounds.upper.tightest(values)}
        if m:
            whole |= {"G": model.C.sparse(values), "h": h, "h_lower": h_lower}
        super().__init__(read_call(whole)[0], {})
        self.own_variables = np.isin(model.squares.kept, _joined(program.named_columns))
        own_bounds = (side.row[self.own_variables[side.column]] for side in (bounds.lower, bounds.upper))
        self.own_rows = np.isin(np.arange(m), np.r_[_joined(constraints), *own_bounds])

    def variable(self, j: int) -> str:
        _, name, index = _find(self.model.program.named_columns, self.model.squares.kept[j])
        return f"{name}{index}"

    def row(self, i: int) -> str:
        k, text, index = _find(self.constraints, i)
        if k is None:
            return f"the bound in the attributes of {self.variable(self.model.C.column[self.model.C.row == i][0])}"
        return f"constraints[{k}]{index} ({text})"

    def violated(self, i: int, amount: float) -> str:
        return f"{self.row(i)} is violated by {abs(amount):.3g}"

    def bound(self, j: int, upper: bool) -> str:
        side = self.model.bounds.upper if upper else self.model.bounds.lower
        limits = np.where(side.column == j, side.limit(self.values), np.inf)
        return f"{self.row(side.row[np.argmin(limits)])} holds {self.variable(j)} at {side.sign * limits.min() + 0:g}"

    def invalid(self, reason: Reason) -> list[str]:
        """An infinity may be a limit that is switched off, so it is blamed only if nothing else is wrong."""
        lines, infinities = [], []
        for name, attributes, array in self.parameters:
            value, broken = np.asarray(array, float), f"its attributes ({', '.join(attributes.names)})"
            lines += _faults(f"The parameter {name} holds a NaN:", name, value, np.isnan(value))
            infinities += _faults(f"The parameter {name} holds an infinity:", name, value, np.isinf(value))
            for valid in [] if np.isnan(value).any() else map(np.asarray, attributes(array, self.values.dtype)[1]):
                if valid.shape == value.shape:
                    lines += _faults(f"The parameter {name} breaks {broken}:", name, value, ~valid)
                elif not valid.all():
                    eigenvalues = np.linalg.eigvalsh((value + value.mT) / 2)
                    span = f"from {eigenvalues.min():.3g} to {eigenvalues.max():.3g}"
                    lines += ["", f"The parameter {name} breaks {broken}: its eigenvalues run {span}."]
        return lines or infinities


def _faults(title: str, name: str, value: np.ndarray, bad: np.ndarray) -> list[str]:
    return listing(title, bad.ravel(), lambda k: f"{name}{_index(k, value.shape)} is {value.flat[k]:g}")


def _joined(named: Named) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *(places.ravel() for _, places in named)])


def _find(named: Named, place: int) -> tuple[int | None, str, str]:
    """The position and the name of the first that holds a row or a column, and its index there."""
    for k, (name, places) in enumerate(named):
        if (places == place).any():
            return k, name, _index(np.argmax(places == place), places.shape)
    return None, "", ""


def _index(k: Any, shape: tuple[int, ...]) -> str:
    return str([int(i) for i in np.unravel_index(k, shape)]) if shape else ""
