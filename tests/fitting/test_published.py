"""Real counts, which are not part of the project, against fits made with SciPy and with Stan."""

import pytest

import jaxeco as je
from experiments import gause_1934, lynx_hare, real_counts
from experiments.fitted import from_poor_guesses

PELTS, GAUSE = real_counts.located(real_counts.PELTS), real_counts.located(real_counts.GAUSE)

pytestmark = [pytest.mark.slow, pytest.mark.skipif(PELTS is None, reason=f"{real_counts.VARIABLE} is not set")]


@pytest.mark.parametrize(
    ("model", "data", "options", "squares", "name", "value", "error"),
    [
        (je.models.lotka_volterra(), PELTS, {"observe": lynx_hare.COLUMNS}, 2.018661, "alpha", 0.540159, 0.0595),
        (gause_1934.model, GAUSE, {}, 3.607690, "a12", 2.2874, 0.32),
        (gause_1934.model, GAUSE, {"where": {"Treatment": "Mixture"}}, 1.375787, "a12", 0.617543, 0.451),
    ],
    ids=["pelts", "Gause", "Gause's mixture"],
)
def test_the_reference_optimum_is_reached(model, data, options, squares, name, value, error):
    fit = je.fit(model, data, **options)
    assert fit.sum_of_squares == pytest.approx(squares, abs=1e-6)
    assert (fit.params[name], fit.stderr[name]) == (pytest.approx(value, rel=1e-4), pytest.approx(error, rel=2e-3))
    assert "3 of 3" in from_poor_guesses(model, data, fit, seeds=3, **options)


def test_the_posterior_of_the_pelts_is_carpenters():
    found = lynx_hare.posterior(PELTS).intervals(0.8)
    published = {
        "alpha": (0.55, 0.47, 0.63),
        "beta": (0.028, 0.023, 0.033),
        "gamma": (0.80, 0.69, 0.91),
        "delta": (0.024, 0.020, 0.029),
        "sigma_prey": (0.25, 0.20, 0.31),
        "sigma_predator": (0.25, 0.20, 0.31),
    }
    for name, figures in published.items():  # which have two digits
        assert found.loc[name, ["mean", "low", "high"]].tolist() == pytest.approx(figures, rel=0.04)
