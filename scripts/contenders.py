"""What the benchmark times. Each function sets up a job and returns the function that runs it."""

import contextlib
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxeco as je  # first, so that peers built on JAX get doubles and the same compiler settings
from scripts import workloads

Job = Callable[[], np.ndarray]
_START = {"N": 0.5, "P1": 0.3, "P2": 0.1}


def ensemble_by_jaxeco() -> Job:
    params = workloads.ensemble_parameters()
    model = je.Model(workloads.ensemble_rates, _START, dict.fromkeys(params, 1.0))
    return lambda: np.stack(list(je.simulate(model, params, t=[0, 500]).log_y.values()), axis=1)[..., -1]


def _by_diffrax(per_capita: Any, start: Any, end: float, params: Any, solver: str, tolerance: float, chunk: int) -> Job:
    """In log abundances, with the per-capita rates written out by hand."""
    import diffrax
    import jax
    import jax.numpy as jnp

    def solve(member: Any) -> Any:
        term = diffrax.ODETerm(lambda t, u, p: jnp.stack(per_capita(**p)(jnp.exp(u))))
        control = diffrax.PIDController(rtol=tolerance, atol=tolerance)
        return diffrax.diffeqsolve(
            term, getattr(diffrax, solver)(), 0, end, 0.01, jnp.log(jnp.array(start)), member,
            stepsize_controller=control, adjoint=diffrax.ForwardMode(), max_steps=10**6, throw=False,
        ).ys[0]  # fmt: skip

    compiled = jax.jit(lambda members: jax.lax.map(solve, members, batch_size=chunk))
    return lambda: np.asarray(compiled(params))


def ensemble_by_diffrax(solver: str, tolerance: float, chunk: int) -> Job:
    params = workloads.ensemble_parameters()
    return _by_diffrax(workloads.ensemble_per_capita, list(_START.values()), 500, params, solver, tolerance, chunk)


def map_by_jaxeco() -> Job:
    model = je.models.hsu_hubbell_waltman()
    return lambda: je.scan(model, workloads.PANEL_D, progress=False).outcome.values


def cells_by_diffrax(solver: str) -> Job:
    cells = np.meshgrid(*(axis[5::10] for axis in workloads.PANEL_D.values()))
    params = {name: values.ravel() for name, values in zip(workloads.PANEL_D, cells, strict=True)}
    return _by_diffrax(workloads.panel_d_per_capita, [8.6, 307.13, 2684.95], 5000, params, solver, 1e-8, 400)


def delays_by_jaxeco(tolerance: float, end: float = 300) -> Job:
    def rates(t: Any, y: Any, p: Any, past: Any) -> dict[str, Any]:
        then = past(t - p.tau).x
        return {"x": 0.2 * then / (1 + then**10) - 0.1 * y.x}

    model = je.Model(rates, {"x": 1.2}, {"tau": 17.0})
    return lambda: np.asarray(je.simulate(model, {"tau": workloads.DELAYS}, t=[0, end], rtol=tolerance).y["x"])[:, 1:]


def delays_by_jitcdde(tolerance: float, count: int | None = None) -> Job:
    """Compiled once, with the delay as a control parameter."""
    import symengine
    from jitcdde import jitcdde, t, y

    tau = symengine.Symbol("tau")
    then = y(0, t - tau)
    equation = jitcdde([0.2 * then / (1 + then**10) - 0.1 * y(0)], control_pars=[tau], max_delay=20, verbose=False)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # its build would read our pyproject.toml
        equation.compile_C()

    def run(delay: float) -> np.ndarray:
        equation.purge_past()
        equation.constant_past([1.2])
        equation.set_parameters(delay)
        equation.set_integration_parameters(rtol=tolerance, atol=1e-3 * tolerance, min_step=1e-14)
        equation.adjust_diff(1e-8)
        return equation.integrate(300)

    return lambda: np.array([run(delay) for delay in workloads.DELAYS[:count]])
