from xml.etree import ElementTree

import jaxeco as je
from tests import examples


def cells(shown):
    table = ElementTree.fromstring(shown._repr_html_())
    return table.find("caption").text, {row[0].text: row[1].text for row in table.iter("tr")}


def test_a_model_shows_as_a_table_in_which_its_name_stays_text():
    title, rows = cells(je.Model(examples.logistic.rates, {"N": 0.1}, {"r": 1.0, "K": 3.0}, name="<b>&"))
    assert (title, rows["params"]) == ("Model <b>&", "r=1, K=3")


def test_a_result_shows_as_a_table():
    title, rows = cells(je.equilibrium(examples.logistic, {"K": 3.0}))
    assert (title, rows["y"], rows["status"]) == ("Equilibrium", "N=3.", "OK")
