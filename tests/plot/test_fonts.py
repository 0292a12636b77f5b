import io
import warnings

from matplotlib.figure import Figure

import jaxeco as je
from jaxeco.plot import fonts
from tests import examples


def complaints_about(name):
    model = je.Model(examples.logistic.rates, {"N": 0.1}, {"r": 1.0, "K": 1.0}, {name: "N"})
    graph, figure = je.invasion_graph(model), Figure()
    fonts._warn_once.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        je.plot.invasion_graph(graph, ax=figure.add_subplot())
        figure.savefig(io.BytesIO())
    return [str(each.message) for each in caught]


def test_a_letter_that_only_another_font_has_is_drawn():
    assert complaints_about("\N{CIRCLED LATIN CAPITAL LETTER A}") == []  # in STIX, which comes with matplotlib


def test_letters_that_no_font_has_get_one_warning():
    (message,) = complaints_about("\U0010aa01\U0010aa02")
    assert "no installed font" in message
