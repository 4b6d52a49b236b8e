"""Each example's quick mode, with JAX's defaults, and the outcome that it is there to show."""

import importlib

import pytest

OUTCOMES = {
    "svm_features": lambda r: r["before"] < 0.8 and r["after"] > 0.93,
    "sudoku": lambda r: r["infeasible at first"] == 1 and r["cells after"] > r["cells before"] + 0.2,
    "mpc_imitation": lambda r: (
        r["short"]["infeasible"] > 0.02
        and r["long"]["solved"] > 0.999
        and all(own["after"] < 0.1 * own["before"] and own["gain error"] < 0.1 for own in r.values())
    ),
    "nonlinear_mpc": lambda r: (
        r["infeasible if hard"] > 0.02
        and r["hard defect"] > 1e-2 > 1e-4 > r["defect"]
        and r["solved"] > 0.999
        and r["last angle"] < 0.15
        and r["after"] < 0.2 * r["before"]
    ),
    "safety_filter": lambda r: (
        r["hits before"] > 0.5 and r["hits after"] == 0 and r["arrivals after"] > 0.9 and r["solved after"] > 0.99
    ),
    "decision_focused": lambda r: r["exact"] > 0.9 * r["before"] and r["smoothed"] < 0.2 * r["before"],
    "data_parallel": lambda r: r["devices"] == 4 and r["after"] < 0.01 * r["before"],
    "denoising": lambda r: r["learnt weights"] > r["first weights"] + 1 > r["noisy"] + 2,
    "fixed_time_control": lambda r: (
        len(set(r["Algorithm 1"].iterations)) == 1 < len(set(r["long step"].iterations))
        and set(r["Algorithm 1"].status) == {0, 1}
        and abs(r["Algorithm 1"].residual - r["long step"].residual).max() < 2e-4
    ),
    "convergence": lambda r: r["long_step, conflicting"] < 30 and r["short_step, feasible"] > 300,
}


LIGHT = ("data_parallel", "fixed_time_control", "convergence")


@pytest.mark.parametrize("name", [pytest.param(n, marks=() if n in LIGHT else pytest.mark.optimised) for n in OUTCOMES])
def test_example(default_jax, tmp_path, name):
    results = importlib.import_module(name).main(quick=True, out=tmp_path)
    assert OUTCOMES[name](results), results
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000
