"""Plot how both methods converge, on a feasible problem and on one whose rows conflict."""

from pathlib import Path

import jax
import numpy as np
from harness import command_line, panels, save

import jaxqp


def main(quick: bool, out: Path) -> dict[str, float]:
    rng, n, m = np.random.default_rng(0), *((5, 2) if quick else (20, 8))
    root, c, A = rng.normal(size=(n, n // 2)), rng.normal(size=n), rng.normal(size=(m, n))
    b, counts = A @ rng.uniform(-0.5, 0.5, n), {}

    figure, axes = panels(2)
    for panel, method, most in zip(axes, ("long_step", "short_step"), (30, 1500), strict=True):
        for colour, name, side in (("C0", "feasible", b), ("C1", "conflicting", 8 * b + 3)):
            with jax.enable_x64():
                record = jaxqp.history(
                    root @ root.T / n, c, A, side, lb=-1, ub=1, tol=1e-8, method=method, max_iter=most
                )
            steps = np.arange(int(record.count)) + 1
            tau, violation = np.array([record.tau, record.primal_residual])[:, : len(steps)]
            panel.semilogy(steps, tau, color=colour, label=f"τ, {name}")
            panel.semilogy(steps, violation, "--", color=colour, label=f"violation, {name}")
            counts[f"{method}, {name}"] = len(steps)
            print(f"{method}, {name}: {len(steps)} iterations, violation {violation[-1]:.1e}")
        panel.set(title=method, xlabel="step" if method == "long_step" else "round")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    save(figure, out / "convergence.png")
    return counts


if __name__ == "__main__":
    main(**vars(command_line(__doc__).parse_args()))
