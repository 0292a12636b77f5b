"""Bonsall & Holt (2003): enrichment and apparent competition between consumers with stages."""

from experiments.bonsall_holt_2003 import attractors, by_scipy, coexistence, invasion
from experiments.report import Report


def run(report: Report, coarse: bool) -> None:
    invasion.into_equilibria(report, coarse)
    limits = invasion.into_cycles(report, coarse)
    attractors.figure_6(report, coarse)
    attractors.along_the_supply(report, coarse)
    if not coarse:
        by_scipy.run(report, *limits)
        coexistence.run(report)
