"""The peers' side of the benchmark, laid out as in `contenders`.

The ordinary equations are in log abundances, with their per-capita rates written out by hand.
"""

import contextlib
import functools
import os
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np

from scripts import workloads

# Set before JAX is imported. The peers built on it get doubles, and their stepping loops compiled as one kernel each.
os.environ["JAX_ENABLE_X64"] = "1"
os.environ["XLA_FLAGS"] = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=16777216"

Job = Callable[[Any], Any]


def _diffrax_solve(field: Any, start: Any, times: Any, solver: str, **options: Any) -> Callable[[Any, Any], Any]:
    import diffrax
    import jax.numpy as jnp

    def solve(member: Any, tolerance: Any) -> Any:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(field), getattr(diffrax, solver)(), 0, times[-1], 0.01, jnp.log(jnp.array(start)), member,
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance), throw=False,
            saveat=diffrax.SaveAt(ts=times) if len(times) > 2 else diffrax.SaveAt(t1=True), **options,
        ).ys  # fmt: skip

    return solve


def in_chunks(function: Callable[[Any, Any], Any], params: Any, chunk: int) -> Job:
    import jax

    mapped = lambda members, tolerance: jax.lax.map(lambda one: function(one, tolerance), members, batch_size=chunk)
    return functools.partial(jax.jit(mapped), jax.device_put(params))


def consumers_field(t: Any, u: Any, p: Any) -> Any:
    import jax.numpy as jnp

    return jnp.stack(workloads.ensemble_per_capita(**p)(jnp.exp(u)))


def forward_only() -> dict[str, Any]:
    import diffrax

    return {"adjoint": diffrax.ForwardMode(), "max_steps": 10**6}


def ensemble_by_diffrax(solver: str, chunk: int) -> Job:
    solve = _diffrax_solve(consumers_field, list(workloads.START.values()), [0, 500], solver, **forward_only())
    return in_chunks(lambda *given: solve(*given)[0], workloads.ensemble_parameters(), chunk)


def communities_by_diffrax(solver: str, chunk: int) -> Job:
    import jax.numpy as jnp

    field = lambda t, u, p: p["r"] - p["A"] @ jnp.exp(u)
    solve = _diffrax_solve(field, np.full(30, 0.1), [0, 200], solver, **forward_only())
    return in_chunks(lambda *given: solve(*given)[0], workloads.community_parameters(), chunk)


def gradient_by_diffrax(solver: str, chunk: int, count: int | None = None) -> Job:
    """With the default adjoint and its default limit on steps."""
    import jax

    solve = _diffrax_solve(consumers_field, list(workloads.START.values()), workloads.LOSS_TIMES, solver)
    params = {name: values[:count] for name, values in workloads.ensemble_parameters().items()}
    run = in_chunks(jax.grad(lambda *given: (solve(*given) ** 2).sum()), params, chunk)
    return lambda tolerance: workloads.relative_slopes(run(tolerance), params)


def _by_heyoka(per_capita: Any, start: Any, end: float, params: dict[str, np.ndarray], lanes: int) -> Job:
    """In batch mode. Its tolerance is compiled in, so each is made once, outside the best of the repeats."""
    import heyoka

    logs, table = heyoka.make_vars("x", "y", "z"), np.array(list(params.values()))
    rates = per_capita(*(heyoka.par[i] for i in range(len(params))))([heyoka.exp(u) for u in logs])
    first = np.tile(np.log(start)[:, None], lanes)
    make = lambda tol: heyoka.taylor_adaptive_batch(list(zip(logs, rates, strict=True)), first, tol=tol)
    made = functools.cache(make)

    def run(tolerance: float) -> np.ndarray:
        integrator, ends = made(tolerance), []
        for i in range(0, table.shape[1], lanes):
            integrator.set_time(0.0)
            integrator.state[:], integrator.pars[:] = first, table[:, i : i + lanes]
            integrator.propagate_until(float(end))
            ends.append(integrator.state.T.copy())
        return np.concatenate(ends)

    return run


def ensemble_by_heyoka(lanes: int) -> Job:
    start = list(workloads.START.values())
    return _by_heyoka(workloads.ensemble_per_capita, start, 500, workloads.ensemble_parameters(), lanes)


def cells_by_heyoka(lanes: int) -> Job:
    cells = np.meshgrid(*(axis[workloads.SAMPLED] for axis in workloads.PANEL_D.values()), indexing="ij")
    params = {name: values.ravel() for name, values in zip(workloads.PANEL_D, cells, strict=True)}
    return _by_heyoka(workloads.panel_d_per_capita, [8.6, 307.13, 2684.95], 5000, params, lanes)


def delays_by_jitcdde(count: int | None = None) -> Job:
    """Compiled once, with the delay as a control parameter."""
    import symengine
    from jitcdde import jitcdde, t, y

    tau = symengine.Symbol("tau")
    then = y(0, t - tau)
    equation = jitcdde([0.2 * then / (1 + then**10) - 0.1 * y(0)], control_pars=[tau], max_delay=20, verbose=False)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # its build would read our pyproject.toml
        equation.compile_C()

    def run(delay: float, tolerance: float) -> np.ndarray:
        equation.purge_past()
        equation.constant_past([1.2])
        equation.set_parameters(delay)
        equation.set_integration_parameters(rtol=tolerance, atol=1e-3 * tolerance, min_step=1e-14)
        equation.adjust_diff(1e-8)
        return equation.integrate(300)

    return lambda tolerance: np.array([run(delay, tolerance) for delay in workloads.DELAYS[:count]])
