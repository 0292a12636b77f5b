"""Who persists in a map or under noise, judged by long runs in fixed steps. Nothing here comes from jaxeco.

White noise is followed by the Euler-Maruyama scheme in logarithms. The random numbers are NumPy's.
"""

import jax
import jax.numpy as jnp
import numpy as np

STEPS_OF_MAP, STEPS_OF_FLOW, STEP = 60_000, 400_000, 0.04
COMMON, LOST = -9.0, -100.0  # for the highest logarithm of the last quarter of a run
MOST_STARTS = 16
LARGEST_MOVE = 0.5  # of a logarithm in a step; only the first moments after a far start come near it
LEAST_FACTOR = 1e-16  # of a year's growth; a smaller one may have been rounded to zero


def _environment(case, p, random, steps, h):
    """Each variable's value at every step, from its stationary law on."""
    number = lambda given: np.asarray(p[given] if isinstance(given, str) else given, float)
    drawn = {}
    for name, (kind, given) in case.environment.items():
        if kind == "Markov":
            matrix, states = number(given["transitions"]), [0]
            chances = matrix if case.discrete else h * matrix + np.diag(1 - h * matrix.sum(axis=1))
            for uniform in random.uniform(size=steps - 1):
                states.append(int(np.sum(np.cumsum(chances[states[-1]])[:-1] < uniform)))
            drawn[name] = np.array(states)
            continue
        sd, timescale = number(given["sd"]), number(given.get("timescale", 0))
        kept, values = np.exp(-h / timescale) if timescale else 0, random.normal(size=(steps, *sd.shape))
        for k in range(1, steps if kept else 0):
            values[k] = kept * values[k - 1] + np.sqrt(1 - kept**2) * values[k]
        drawn[name] = sd * values
    return drawn


def survivors(equations, grid, starts):
    """By cell, start and state: whether it persists, and whether that is clear. No axis may set the environment."""
    case, random = equations.case, np.random.default_rng(0)
    steps, h = (STEPS_OF_MAP, 1.0) if case.discrete else (STEPS_OF_FLOW, STEP)
    drawn = _environment(case, case.params, random, steps, h)
    shocks = random.normal(size=(steps, equations.size if case.diffusion else 0))

    def run(cell, logs):
        def step(carry, now):
            (logs, before, highest), (k, environment, shock) = carry, now
            p = equations.parameters(cell)
            vars(p).update(environment)
            rate = lambda logs: equations.per_capita(k if case.discrete else k * h, logs, before, p)
            if case.discrete:
                factor = jnp.maximum(rate(logs), LEAST_FACTOR)
                new = logs + jnp.log(factor)
            else:
                move = lambda logs: jnp.clip(h * rate(logs), -LARGEST_MOVE, LARGEST_MOVE)
                new = logs + move(logs + move(logs) / 2)
            if case.diffusion:
                x = equations.densities(logs)
                noise = (
                    equations.flat(dict.fromkeys(case.states, 0.0) | case.diffusion(k * h, equations.named(x), p)) / x
                )
                new += noise * np.sqrt(h) * shock - h * noise**2 / 2
            return (new, logs, jnp.where(k < 0.75 * steps, new, jnp.maximum(highest, new))), None

        return jax.lax.scan(step, (logs, logs, logs), (np.arange(steps), drawn, shocks))[0][2]

    chosen = starts[np.linspace(0, len(starts) - 1, MOST_STARTS).astype(int)]
    highest = np.asarray(jax.jit(jax.vmap(jax.vmap(run, (None, 0)), (0, None)))(grid, np.log(chosen)))
    return highest > COMMON, (highest > COMMON) | (highest < LOST)
