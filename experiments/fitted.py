"""What the experiments on real counts share."""

import sys
import warnings
from pathlib import Path

import numpy as np

import jaxeco as je
from experiments import real_counts


def run(study, counts, picture, usage):
    """Call `study(FILE)` and save the figure that it returns in FOLDER. Without FILE, the `counts` are looked up."""
    words = sys.argv[1:]
    data = words.pop(0) if words and not Path(words[0]).is_dir() else real_counts.located(counts)
    if data is None or len(words) > 1:
        sys.exit(f"{usage}\nWithout the file, set {real_counts.VARIABLE} to a folder that holds {counts}.")
    target = Path(words[0] if words else ".") / picture
    if target.exists() or not target.parent.is_dir():
        sys.exit(f"cannot write {target}: name a folder that exists and does not hold that file")
    warnings.filterwarnings("ignore", "The |.* runs off towards", UserWarning)  # a fit's own, which its summary repeats
    try:
        study(data).savefig(target, dpi=110)
    except je.InputError as error:
        sys.exit(str(error))


def from_poor_guesses(model, data, best, seeds=20, **options):
    """How many seeds reach the best sum of squares, with every guess ten times too large or too small."""
    reached = 0
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        params, y0 = ({k: np.max(v) * rng.choice([0.1, 10]) for k, v in x.items()} for x in (best.params, best.y0))
        found = je.fit(model, data, params=params, y0=y0, seed=seed, **options)
        reached += found.sum_of_squares <= best.sum_of_squares * (1 + 1e-6)
    return f"From guesses ten times off, {reached} of {seeds} seeds reach this fit."


def misfit(fit):
    """The fit beside the plainest rival, a constant for each series. Zeros are left out of both."""
    seen = fit.residuals[fit.residuals["observed"] > 0]
    logs, series = np.log(seen["observed"]), [seen["experiment"], seen["observable"]]
    constant = np.sum((logs - logs.groupby(series).transform("mean")) ** 2)
    share, factor = 1 - np.sum(seen["residual"] ** 2) / constant, np.exp(np.sqrt(np.mean(seen["residual"] ** 2)))
    return f"Constants leave {constant:.4g}; this fit explains {share:.0%}. Counts are off by a factor of {factor:.2f}."
