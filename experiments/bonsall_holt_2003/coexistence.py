"""Beyond the paper: who persists, over consumer 1's supply and the enemy's death rate."""

import matplotlib.pyplot as plt
import numpy as np

import jaxeco as je
from experiments.report import Report

SIDE = 60


def run(report: Report) -> None:
    axes = {"lambda1": np.linspace(1, 15, SIDE), "dP": np.linspace(0.3, 2, SIDE)}
    found = je.scan(je.models.bonsall_holt(), axes, progress=False)
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    je.plot.outcome_map(found, ax=left)
    je.plot.invasion_map(found, "consumer2", ax=right)
    for ax in (left, right):
        ax.set(xlabel="supply of consumer 1, λ1", ylabel="death rate of the enemy, dP")
    report.figure("map", figure)
    words = np.array(found["outcome"].flag_meanings.split())[found["outcome"].values]
    for word in ("coexistence", "undecided"):
        report.number(f"the map: cells with the outcome {word}", int((words == word).sum()))
