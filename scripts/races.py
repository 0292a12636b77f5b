"""The benchmark's sections on compiled speed: jaxeco against a peer, or against itself."""

import numpy as np

from scripts import workloads
from scripts.independent import outcome_by_scipy
from scripts.table import Table
from scripts.timing import measure

# In a long run, a predator counts as gone below each of these; the peer is credited with whichever errs least.
_GONE_BELOW = 10.0 ** np.arange(-30, 3)
_UNDECIDED = 5  # the outcome's code in a scan of two species


def ensemble(table: Table) -> None:
    table.begin("4096 three-species members")
    exact = measure("peers.ensemble_by_heyoka", [1e-15], repeats=0, lanes=8).values[0]
    ours = table.add("jaxeco", measure("contenders.ensemble", [1e-6, 1e-7, 1e-8, 1e-9], repeats=5), exact)
    both = table.add("jaxeco, two cores", measure("contenders.ensemble", [1e-8], cores=2, repeats=9), exact)
    print(f"  => two cores: {ours.seconds[2] / both.seconds[0]:.2f} times one")
    by_heyoka = lambda lanes: measure("peers.ensemble_by_heyoka", [1e-6, 1e-8, 1e-10], repeats=3, lanes=lanes)
    table.race(ours, {f"heyoka, {lanes} lanes": by_heyoka(lanes) for lanes in (4, 8, 16)}, exact)
    by_diffrax = lambda **how: measure("peers.ensemble_by_diffrax", [1e-7, 1e-10], repeats=1, **how)
    settings = [("Tsit5", 256), ("Dopri8", 256), ("Dopri8", 4096)]
    table.race(ours, {f"diffrax {s}, {n} at once": by_diffrax(solver=s, chunk=n) for s, n in settings}, exact)


def communities(table: Table) -> None:
    table.begin("1024 communities of 30 species")
    by_diffrax = lambda tolerances, **how: measure("peers.communities_by_diffrax", tolerances, repeats=1, **how)
    exact = by_diffrax([1e-13], solver="Dopri8", chunk=32).values[0]
    ours = table.add("jaxeco", measure("contenders.communities", [1e-4, 1e-6, 1e-8]), exact)
    settings = [("Tsit5", 32), ("Tsit5", 1024), ("Dopri8", 32)]
    peers = {f"diffrax {s}, {n} at once": by_diffrax([1e-5, 1e-8, 1e-11], solver=s, chunk=n) for s, n in settings}
    table.race(ours, peers, exact)


def gradient(table: Table) -> None:
    table.begin("The gradient of a trajectory loss, 4096 members")
    exact = measure("peers.gradient_by_diffrax", [1e-13], repeats=0, solver="Dopri8", chunk=256, count=256).values[0]
    ours = table.add("jaxeco", measure("contenders.trajectory_gradient", [1e-5, 1e-6, 1e-8]), exact)
    by_diffrax = lambda solver: measure("peers.gradient_by_diffrax", [1e-6, 1e-9], repeats=1, solver=solver, chunk=256)
    table.race(ours, {f"diffrax {solver}, 256 at once": by_diffrax(solver) for solver in ("Tsit5", "Dopri8")}, exact)


def delay(table: Table) -> None:
    table.begin("4096 Mackey-Glass runs")
    exact = measure("peers.delays_by_jitcdde", [1e-12], repeats=0, count=128).values[0]
    ours = table.add("jaxeco", measure("contenders.delays", [1e-4, 1e-5, 1e-6, 1e-7]), exact)
    table.race(ours, {"JiTCDDE": measure("peers.delays_by_jitcdde", [1e-5, 1e-8], repeats=1)}, exact)
    longer = table.add("jaxeco, ten times as long", measure("contenders.delays", [1e-6], repeats=1, end=3000))
    memory = longer.megabytes / ours.megabytes
    print(f"  => {longer.seconds[0] / ours.seconds[2]:.1f} times the time, {memory:.2f} times the memory")


def coexistence_map(table: Table) -> None:
    table.begin("Panel D of Hsu, Hubbell & Waltman, 200 x 200")
    ours = table.add("jaxeco", measure("contenders.coexistence_map", [1e-9, 1e-6], repeats=1))
    curves = table.add("jaxeco, both boundaries instead", measure("contenders.boundaries", repeats=1))
    print(f"  => the boundaries take {curves.seconds[0] / ours.seconds[0]:.2f} of the map's time")
    peer = table.add("heyoka, one cell in 25", measure("peers.cells_by_heyoka", [1e-8], repeats=1, lanes=8))
    outcomes = np.array([values[workloads.SAMPLED, workloads.SAMPLED].ravel() for values in ours.values])
    survivors = np.array([(peer.values[0][:, 1:] > np.log(floor)) @ [1, 2] for floor in _GONE_BELOW])
    theirs = survivors[np.argmin((survivors != outcomes[0]).sum(axis=1))]
    cells = np.reshape(np.meshgrid(*(x[workloads.SAMPLED] for x in workloads.PANEL_D.values()), indexing="ij"), (2, -1))
    differ = np.flatnonzero((theirs != outcomes).any(axis=0))
    true = np.array([outcome_by_scipy(workloads.panel_d_per_capita(*cells[:, i]), 1e5)[1] for i in differ])
    wrong = lambda outcome: int(((outcome[differ] != _UNDECIDED) & (outcome[differ] != true)).sum())
    print(f"  => they differ on {differ.size} of {theirs.size} cells; by SciPy, heyoka is wrong on {wrong(theirs)}")
    for rtol, seconds, values, outcome in zip(ours.tolerances, ours.seconds, ours.values, outcomes, strict=True):
        ratio, open_cells = peer.seconds[0] * values.size / theirs.size / seconds, (values == _UNDECIDED).sum()
        print(f"  => rtol {rtol:.0e}: {ratio:.1f} times as fast, wrong on {wrong(outcome)}; {open_cells} undecided")


def many(table: Table) -> None:
    for cycling in (False, True):
        table.begin(f"64 invasion rates on a {'cycle' if cycling else 'point'}, with 100 parameters each")
        timing = lambda gradient, c=cycling: measure("contenders.hundred_parameters", cycling=c, gradient=gradient)
        rate, slopes = table.add("the rates", timing(False)), table.add("their gradients", timing(True))
        print(f"  => the gradient costs {slopes.seconds[0] / rate.seconds[0]:.1f} times the rate")
    table.begin("The invasion graph of twelve species, two cores, compiling included")
    for name, linear in [("Lotka-Volterra", True), ("nonlinear", False)]:
        table.add(name, measure("contenders.twelve_species", cores=2, repeats=0, linear=linear))


def late_import(table: Table) -> None:
    """Any warning that jaxeco gives about it appears on the terminal."""
    table.begin("4096 three-species members, by when jaxeco is imported")
    early = table.add("before JAX computes", measure("contenders.ensemble", [1e-8], repeats=9))
    late = table.add("after", measure("user_scripts.ensemble_after_jax", [1e-8], repeats=9))
    ratio, difference = late.seconds[0] / early.seconds[0], np.abs(late.values[0] - early.values[0]).max()
    print(f"  => after: {ratio:.2f} times the time; log abundances differ by at most {difference:.1e}")
