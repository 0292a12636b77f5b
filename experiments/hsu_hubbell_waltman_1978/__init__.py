"""Hsu, Hubbell & Waltman (1978): when can two predators share one prey?"""

from experiments.hsu_hubbell_waltman_1978 import beyond, courses, fluctuating, maps, table
from experiments.hsu_hubbell_waltman_1978.overview import draw
from experiments.report import Report

__all__ = ["draw", "run"]


def run(report: Report, coarse: bool) -> None:
    """A coarse run leaves out what needs derivatives or continuation, which take longest to compile."""
    table.table1(report, members=200 if coarse else 3000)
    maps.fig1(report, panels="D" if coarse else "ABCDEFGH", cells=8 if coarse else 64)
    maps.fig2(report, points=4 if coarse else 45)
    maps.edges(report, check=not coarse)
    courses.fig3(report)
    courses.fig4(report)
    courses.fig5(report)
    courses.fig7(report)
    beyond.prey_growth(report, points=3 if coarse else 25)
    if not coarse:
        maps.asymptotes(report)
        courses.fig6(report)
        beyond.elasticities(report)
        beyond.troughs(report)
        fluctuating.band_under_noise(report)
