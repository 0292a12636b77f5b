"""Posterior draws by BlackJAX's No-U-Turn sampler, started from the fit and scaled by its curvature."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxeco.errors import InputError
from jaxeco.execution import chunks
from jaxeco.execution.progress import progress_bar
from jaxeco.fitting.problem.cost import Problem
from jaxeco.fitting.problem.priors import Prior, parse_prior
from jaxeco.fitting.uncertainty.covariance import Estimate
from jaxeco.fitting.uncertainty.density import Density
from jaxeco.fitting.uncertainty.draws import Draws
from jaxeco.fitting.uncertainty.resampling import MOST_DRAWS
from jaxeco.numerics.batched import select
from jaxeco.system.domains import checked_seed, whole_number

_BLOCK = 25  # steps per compiled call
# The covariance is measured anew between these shares of the warm-up, if that has enough blocks.
_WINDOWS, _FEWEST_BLOCKS = (0.15, 0.4, 0.8), 8
_FIRST_STEP = 0.3  # in standard deviations
_ACCEPTANCE = 0.9  # above the usual 0.8, since rates and capacities lie along curved ridges
_DISAGREEMENT = 1.05  # in R-hat


def noise_priors(problem: Problem, priors: Mapping[str, Any] | None) -> list[Prior | None]:
    """A prior for each estimated sigma. That named `sigma` serves any without its own."""
    own = {name: text for name, text in (priors or {}).items() if not problem.unknowns.layout.positions(str(name))}
    if spare := [
        name
        for name in own
        if name not in problem.noise.estimated and not (name == "sigma" and problem.noise.estimated)
    ]:
        raise InputError(
            f"{spare[0]} has a prior, but this fit estimates {', '.join(problem.noise.estimated) or 'no sigma'}"
        )
    texts = {name: own.get(name, own.get("sigma")) for name in problem.noise.estimated}
    return [None if text is None else parse_prior(name, text) for name, text in texts.items()]


class _Sampler:
    """Warm-up and sampling share one compiled loop, which holds the model's run only once."""

    def __init__(self, blackjax: Any, density: Density) -> None:
        kernel, self.size = blackjax.nuts.build_kernel(), density.centre.size
        begin, adapt, settle = blackjax.adaptation.step_size.dual_averaging_adaptation(_ACCEPTANCE)
        firm = lambda tree: jax.tree.map(lambda x: np.asarray(x, jnp.result_type(x)), tree)
        self.tuning = lambda step: firm(begin(step))
        # A first state of no probability is left at the first step, and needs no run of the model.
        self.state = lambda position: firm(blackjax.mcmc.hmc.HMCState(position, -1e10, np.zeros(self.size)))

        def block(carry: Any, key: Array, metric: Array, warming: Array) -> Any:
            def step(carry: Any, key: Array) -> tuple[Any, Any]:
                state, tuning = carry
                length = jnp.where(warming, jnp.exp(tuning.log_step_size), settle(tuning))
                state, info = kernel(key, state, density.log_density, length, metric)
                seen = state.position, density.coordinates(state.position)[0], info.is_divergent
                return (state, select(warming, adapt(tuning, info.acceptance_rate), tuning)), seen

            return lax.scan(step, carry, jax.random.split(key, _BLOCK))

        like = (self.state(np.zeros(self.size)), self.tuning(1.0)), jax.random.key(0), np.eye(self.size), np.True_
        self.block = jax.jit(block).lower(*like).compile(chunks.compiler_options())

    def chain(self, key: Array, warmup: int, count: int, tick: Callable[[int], None]) -> list[np.ndarray]:
        """The coordinates of each draw, and whether it diverged. `warmup` and `count` are in blocks."""
        first, *keys = jax.random.split(key, 1 + warmup + count)
        carry = self.state(jax.random.normal(first, (self.size,))), self.tuning(_FIRST_STEP)
        metric, seen, ends = np.eye(self.size), list[Any](), [round(share * warmup) for share in _WINDOWS]
        for i, key in enumerate(keys):
            if i in ends[1:] and warmup >= _FEWEST_BLOCKS:
                window = np.concatenate([part[0] for part in seen[ends[ends.index(i) - 1] :]])
                centred = window - window.mean(axis=0)
                # Drawn towards the fit's own covariance, so that a short window cannot make it singular.
                metric = (centred.T @ centred + self.size * np.eye(self.size)) / (len(window) + self.size)
                carry = carry[0], self.tuning(_FIRST_STEP)
            carry, part = self.block(carry, key, metric, np.bool_(i < warmup))
            seen.append(jax.tree.map(np.asarray, part))
            tick(_BLOCK)
        return [np.concatenate(column) for column in zip(*seen[warmup:], strict=True)][1:]


def sample_posterior(
    estimate: Estimate, priors: Any, count: int, chains: int, warmup: int, seed: int, progress: bool | None
) -> Draws:
    count, chains = whole_number(count, "count", 4, MOST_DRAWS), whole_number(chains, "chains", 1, 64)
    blocks = [math.ceil(steps / _BLOCK) for steps in (whole_number(warmup, "warmup", 1, MOST_DRAWS), count)]
    keys = jax.random.split(jax.random.key(checked_seed(seed)), chains)
    try:
        import blackjax
    except ImportError:
        raise InputError('posterior draws need BlackJAX; install it with pip install "jaxeco[bayes]"') from None
    sampler = _Sampler(blackjax, Density(estimate, noise_priors(estimate.problem, priors)))
    runs = {}
    with progress_bar(chains * sum(blocks) * _BLOCK, "steps", progress) as tick:
        run = lambda i: runs.update({i: sampler.chain(keys[i], blocks[0], blocks[1], tick)})
        chunks.on_threads(run, list(range(chains)), chunks.cores())
    both, divergent = (np.stack([runs[i][part][:count] for i in range(chains)]) for part in (0, 1))
    u, logs = np.split(both.reshape(chains * count, -1), [estimate.u.size], axis=1)
    draws = Draws(estimate.problem, u, np.exp(logs), chains)
    if divergent.any():
        text = f"{divergent.sum()} of {divergent.size} steps diverged, so the draws may be biased; give firmer priors"
        warnings.warn(text, stacklevel=3)
    halves = both[:, : count // 2 * 2].reshape(2 * chains, count // 2, -1)
    if (apart := ~(np.atleast_1d(blackjax.diagnostics.potential_scale_reduction(halves)) < _DISAGREEMENT)).any():
        text = f"the chains disagree about {', '.join(draws.table.columns[apart])}; run them longer"
        warnings.warn(text, stacklevel=3)
    return draws
