"""Posterior draws by BlackJAX's No-U-Turn sampler, started from the fit and scaled by its curvature."""

import math
import warnings
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxeco.errors import InputError
from jaxeco.execution import chunks, devices
from jaxeco.execution.kept_programs import kept_as
from jaxeco.execution.progress import progress_bar
from jaxeco.fitting.problem.priors import noise_priors
from jaxeco.fitting.uncertainty.covariance import Estimate
from jaxeco.fitting.uncertainty.density import PosteriorDensity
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
_MOST_CHAINS = 64
# A first state of no probability is left at the first step, and needs no run of the model.
_IMPOSSIBLE = -1e10


def imported_blackjax() -> ModuleType:
    try:
        import blackjax
    except ImportError:
        raise InputError('posterior draws need BlackJAX; install it with pip install "jaxeco[bayes]"') from None
    return blackjax


class _ChainState(NamedTuple):
    hmc: PyTree  # BlackJAX's position, with the log density and its gradient there
    tuning: PyTree  # BlackJAX's dual averaging of the step's length


class _ChainSteps(NamedTuple):
    """Each field has a row per step."""

    position: np.ndarray | Array
    coordinates: np.ndarray | Array
    diverged: np.ndarray | Array


class _Sampler:
    """Warm-up and sampling share one compiled loop, which holds the model's run only once."""

    def __init__(self, blackjax: ModuleType, density: PosteriorDensity) -> None:
        self.size = density.centre.size
        self._hmc_state = blackjax.mcmc.hmc.HMCState
        self._begin_tuning, adapt, tuned_length = blackjax.adaptation.step_size.dual_averaging_adaptation(_ACCEPTANCE)
        kernel = blackjax.nuts.build_kernel()

        def block(first: _ChainState, key: Array, metric: Array, warming: Array) -> tuple[_ChainState, _ChainSteps]:
            def step(state: _ChainState, key: Array) -> tuple[_ChainState, _ChainSteps]:
                length = jnp.where(warming, jnp.exp(state.tuning.log_step_size), tuned_length(state.tuning))
                hmc, info = kernel(key, state.hmc, density.log_density, length, metric)
                seen = _ChainSteps(hmc.position, density.coordinates(hmc.position)[0], info.is_divergent)
                tuning = select(warming, adapt(state.tuning, info.acceptance_rate), state.tuning)
                return _ChainState(hmc, tuning), seen

            return lax.scan(step, first, jax.random.split(key, _BLOCK))

        like = self._start(np.zeros(self.size)), jax.random.key(0), np.eye(self.size), np.True_
        self.block = kept_as(None, block, like, chunks.compiler_options, devices.local()[:1])

    def _start(self, position: np.ndarray | Array) -> _ChainState:
        hmc = self._hmc_state(position, _IMPOSSIBLE, np.zeros(self.size))
        return _ChainState(_strongly_typed(hmc), self._first_tuning())

    def _first_tuning(self) -> PyTree:
        return _strongly_typed(self._begin_tuning(_FIRST_STEP))

    def chain(self, key: Array, warmup: int, count: int, tick: Callable[[int], None]) -> _ChainSteps:
        """The steps after the warm-up. `warmup` and `count` are in blocks."""
        first, *keys = jax.random.split(key, 1 + warmup + count)
        state = self._start(jax.random.normal(first, (self.size,)))
        metric = np.eye(self.size)
        edges = [round(share * warmup) for share in _WINDOWS]
        blocks: list[_ChainSteps] = []
        for i, key in enumerate(keys):
            if i in edges[1:] and warmup >= _FEWEST_BLOCKS:
                window_start = edges[edges.index(i) - 1]
                metric = self._covariance(np.concatenate([steps.position for steps in blocks[window_start:]]))
                state = state._replace(tuning=self._first_tuning())
            state, steps = self.block(state, key, metric, np.bool_(i < warmup))
            blocks.append(jax.tree.map(np.asarray, steps))
            tick(_BLOCK)
        return _ChainSteps(*map(np.concatenate, zip(*blocks[warmup:], strict=True)))

    def _covariance(self, positions: np.ndarray) -> np.ndarray:
        """Drawn towards the fit's own, which is the identity here, so that a short window cannot make it singular."""
        centred = positions - positions.mean(axis=0)
        return (centred.T @ centred + self.size * np.eye(self.size)) / (len(positions) + self.size)


def _strongly_typed(tree: PyTree) -> PyTree:
    """A compiled loop takes only the types that it returns, which Python's own numbers are not."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, jnp.result_type(leaf)), tree)


def sample_posterior(
    estimate: Estimate,
    priors: Mapping[str, str] | None,
    count: int,
    chains: int,
    warmup: int,
    seed: int,
    progress: bool | None,
) -> Draws:
    count = whole_number(count, "count", 4, MOST_DRAWS)
    chains = whole_number(chains, "chains", 1, _MOST_CHAINS)
    warmup_blocks = math.ceil(whole_number(warmup, "warmup", 1, MOST_DRAWS) / _BLOCK)
    kept_blocks = math.ceil(count / _BLOCK)
    keys = jax.random.split(jax.random.key(checked_seed(seed)), chains)
    sigma_priors = noise_priors(estimate.problem.noise.estimated, estimate.problem.unknowns.layout, priors)
    blackjax = imported_blackjax()
    sampler = _Sampler(blackjax, PosteriorDensity(estimate, sigma_priors))
    runs: dict[int, _ChainSteps] = {}
    with progress_bar(chains * (warmup_blocks + kept_blocks) * _BLOCK, "steps", progress) as tick:

        def run(i: int) -> None:
            runs[i] = sampler.chain(keys[i], warmup_blocks, kept_blocks, tick)

        chunks.on_threads(run, list(range(chains)), chunks.cores())
    coordinates = np.stack([runs[i].coordinates[:count] for i in range(chains)])
    diverged = np.stack([runs[i].diverged[:count] for i in range(chains)])
    u, log_sigma = np.split(coordinates.reshape(chains * count, -1), [estimate.u.size], axis=1)
    draws = Draws(estimate.problem, u, np.exp(log_sigma), chains)
    if diverged.any():
        text = f"{diverged.sum()} of {diverged.size} steps diverged, so the draws may be biased; give firmer priors"
        warnings.warn(text, stacklevel=3)
    half_chains = coordinates[:, : count // 2 * 2].reshape(2 * chains, count // 2, -1)
    agree = np.atleast_1d(blackjax.diagnostics.potential_scale_reduction(half_chains)) < _DISAGREEMENT
    if not agree.all():
        text = f"the chains disagree about {', '.join(draws.table.columns[~agree])}; run them longer"
        warnings.warn(text, stacklevel=3)
    return draws
