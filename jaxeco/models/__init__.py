"""Published models, one file per paper. Each function returns an ordinary `Model`."""

from jaxeco.models.abrams_holt_2002 import armstrong_mcgehee
from jaxeco.models.bonsall_holt_2003 import bonsall_holt
from jaxeco.models.chesson_kuang_2008 import chesson_kuang
from jaxeco.models.chesson_warner_1981 import lottery
from jaxeco.models.gurney_blythe_nisbet_1980 import nicholson_blowflies
from jaxeco.models.hastings_powell_1991 import hastings_powell
from jaxeco.models.holt_grover_tilman_1994 import holt_grover_tilman
from jaxeco.models.hsu_hubbell_waltman_1978 import hsu_hubbell_waltman
from jaxeco.models.hutchinson_1948 import hutchinson
from jaxeco.models.levine_rees_2004 import annual_plants
from jaxeco.models.macarthur_1970 import macarthur
from jaxeco.models.mackey_glass_1977 import mackey_glass
from jaxeco.models.may_leonard_1975 import may_leonard
from jaxeco.models.nicholson_bailey_1935 import nicholson_bailey
from jaxeco.models.ricker_1954 import ricker
from jaxeco.models.rosenzweig_macarthur_1963 import rosenzweig_macarthur
from jaxeco.models.tilman_1982 import tilman
from jaxeco.models.volterra_1926 import lotka_volterra

# The command line reads this list; the first line of each docstring is the model's entry in `jaxeco models`.
__all__ = [
    "annual_plants",
    "armstrong_mcgehee",
    "bonsall_holt",
    "chesson_kuang",
    "hastings_powell",
    "holt_grover_tilman",
    "hsu_hubbell_waltman",
    "hutchinson",
    "lotka_volterra",
    "lottery",
    "macarthur",
    "mackey_glass",
    "may_leonard",
    "nicholson_bailey",
    "nicholson_blowflies",
    "ricker",
    "rosenzweig_macarthur",
    "tilman",
]
