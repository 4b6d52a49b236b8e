"""Random batches of feasible, strictly convex QPs with −1 ≤ x ≤ 1, which every peer can take."""

from typing import NamedTuple

import numpy as np

Batch = dict[str, np.ndarray]
MATRICES = ("Q", "A", "G")


class Workload(NamedTuple):
    batch: int
    n: int
    equalities: int
    inequalities: int = 0
    dtype: str = "float64"
    shared: bool = False
    """Whether the batch has one Q, A and G."""
    method: str = "long_step"

    @property
    def tol(self) -> float:
        return 1e-6 if self.dtype == "float64" else 1e-3

    def __str__(self) -> str:
        extras = [f"{self.inequalities} inequalities"] * bool(self.inequalities) + ["shared"] * self.shared
        extras += [name for name in (self.dtype, self.method) if name not in ("float64", "long_step")]
        return ", ".join([str(self[:3]), *extras])

    def generate(self) -> Batch:
        rng, n, m = np.random.default_rng(0), self.n, self.equalities
        lead = () if self.shared else (self.batch,)
        root, rows = rng.normal(size=(*lead, n, n)), rng.normal(size=(*lead, m + self.inequalities, n))
        sides = (rows @ rng.uniform(-0.5, 0.5, (self.batch, n, 1)))[..., 0]
        data = {"Q": root @ root.mT / n + 0.1 * np.eye(n), "c": rng.normal(size=(self.batch, n))}
        data |= {"A": rows[..., :m, :], "b": sides[:, :m], "G": rows[..., m:, :], "h": sides[:, m:] + 0.5}
        return {name: np.ascontiguousarray(array, self.dtype) for name, array in data.items()}

    def axes(self) -> dict[str, int | None]:
        return {name: None if self.shared and name in MATRICES else 0 for name in "QcAbGh"}

    def sample(self, data: Batch, index: int) -> Batch:
        return {
            name: (data[name] if axis is None else data[name][index]).astype(float)
            for name, axis in self.axes().items()
        }
