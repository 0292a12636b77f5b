import os
import re
import sys
import time

import pytest

import jaxeco as je

HSU = "hsu_hubbell_waltman"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("scan hsu_hubbel_waltman", f"did you mean '{HSU}'.*file.py"),
        ("scan nothing.py", "there is no file nothing.py"),
        (f"scan {HSU} k=1:2:3", "unknown name 'k'; did you mean 'K'"),
        (f"scan {HSU} panl=A", "did you mean 'panel'"),
        (f"scan {HSU} panel=Z", "unknown panel 'Z'"),
        (f"scan {HSU} panel=1:2:3", "cannot be an axis"),
        (f"scan {HSU} K = 5", "no space around the ="),
        (f"scan {HSU} K=1 K=2", "K is given twice"),
        (f"scan {HSU} K=big", "'big' is not a number"),
        (f"scan {HSU} K=nan", "not a finite number"),
        (f"scan {HSU} K=1,5", "decimal point"),
        (f"scan {HSU} K=-5", "'K'.*positive"),
        (f"scan {HSU} K=1:2", "START:END:COUNT"),
        (f"scan {HSU} K=a:2:3", "'a' is not a number"),
        (f"scan {HSU} K=1:2:3:ln", "START:END:COUNT"),
        (f"scan {HSU} K=1:2:0.1", "number of values"),
        (f"scan {HSU} K=2:2:5", "the same"),
        (f"scan {HSU} K=0:2:3:log", "positive START"),
        (f"scan {HSU} K=0:1:1e12", "GB of memory"),
        (f"scan {HSU} K=0:1:1e300 a1=1:2:1e300", "GB of memory"),
        (f"scan {HSU} S=1:2:3", "S is a state"),
        (f"scan {HSU} --plot map.png", "has 0"),
        (f"scan {HSU} K=1:2:2 a1=1:2:2 a2=1:2:2 --plot map.png", "has 3.*jaxeco plot"),
        (f"scan {HSU} K=1:2:2 --plot map.gif", r"\.png, \.pdf"),
        (f"scan {HSU} K=1:2:2 --out map.xlsx", r"\.csv, \.nc"),
        (f"scan {HSU} K=1:2:2 --out lost/map.nc", "no folder"),
        (f"scan {HSU} --rtol nan", "not a tolerance"),
        (f"simulate {HSU} K=1:2:1e7 --t 0:1:1e7", "GB of memory"),
        (f"simulate {HSU} --t 0", "after the start"),
        (f"simulate {HSU} --t 5:1:10", "after the start"),
        (f"simulate {HSU} --solver Tsit", "did you mean 'Tsit5'"),
        (f"simulate {HSU} --solver Euler", "adaptive steps"),
        (f"simulate {HSU} --max-steps 0", "max-steps"),
        (f"models {HSU} K=5", "shows defaults"),
        ("plot nothing.nc", "there is no file"),
    ],
)
def test_a_wrong_call_exits_2_with_its_cause_and_compiles_and_writes_nothing(jaxeco, compiles, line, message):
    result = jaxeco(line, status=2)
    assert re.search(message, result.stderr, re.DOTALL), result.stderr
    assert (result.stdout, os.listdir(), compiles) == ("", [], [])


# No other test has compiled these rates. A fit must try them, to see whether S changes sign.
UNCOMPILED = """\
import jaxeco as je

def rates(t, y, p):
    return {"S": 1.0625 - p.a * y.P - p.b * y.Q, "P": y.P * (y.S - 1), "Q": y.Q * (y.S - y.Q)}

model = je.Model(rates, {"S": 1.0, "P": 1.0, "Q": 1.0}, {"a": 1.0, "b": 1.0})

def of_three(model, params, more):
    return 1.0
"""
COUNTS = "t,P,Q\n0,1,2\n1,2,2\n2,3,1\n3,2,1\n"
TABLES = {"good": COUNTS, "word": COUNTS + "4,many,2\n", "short": COUNTS[:18], "other": COUNTS.replace("P,Q", "u,v")}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit new.py word.csv", "many"),
        ("fit new.py short.csv", "4 values cannot determine 5"),
        ("fit new.py other.csv", "column"),
        ("fit new.py good.csv --bounds a=2:1", "'?a'?"),
        ("fit new.py good.csv --bounds a=2:3 --prior a=uniform(0,1)", "no room"),
        ("fit new.py good.csv --prior a=bell(1)", "bell"),
        ("fit new.py good.csv --prior sigma=bell(1)", "bell"),
        ("fit new.py good.csv --draws d.csv --draws-from posterior", "need BlackJAX"),
        ("sensitivity new.py --absent R", "unknown species 'R'"),
        ("sensitivity new.py --rtol 5", "rtol is 5"),
        ("ensemble new.py a=1:2 --measure final --measure attractor --absent R", "unknown species 'R'"),
        ("ensemble new.py a=1:2 --measure final --measure invasion_rates --invader R", "unknown species 'R'"),
        ("ensemble new.py a=1:2 --measure outcome --measure invasion_rates", "two of the measures return"),
        ("ensemble new.py a=1:2 --measure final --measure new.py:of_three", r"arguments \(model, params\)"),
        ("ensemble new.py a=1:2 --indices screening", "no derivative"),
        ("ensemble new.py a=1:2 --scheduler ' '", "address is empty"),
    ],
)
def test_a_wrong_call_on_a_new_model_compiles_nothing(jaxeco, folder, compiles, monkeypatch, line, message):
    monkeypatch.setitem(sys.modules, "blackjax", None)
    (folder / "new.py").write_text(UNCOMPILED)
    for name, text in TABLES.items():
        (folder / f"{name}.csv").write_text(text)
    assert re.search(message, jaxeco(line, status=2).stderr)
    assert compiles == []


@pytest.mark.parametrize("command", ["scan", "simulate"])
@pytest.mark.parametrize(("option", "name"), [("--out", "old.csv"), ("--plot", "old.png")])
def test_an_existing_output_is_refused_before_the_model_is_even_read(jaxeco, folder, command, option, name):
    (folder / name).write_text("mine")
    assert "--overwrite" in jaxeco(f"{command} missing.py K=1:2:3 {option} {name}", status=2).stderr
    assert (folder / name).read_text() == "mine"


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (KeyboardInterrupt, 130, "Interrupted"),
        (MemoryError, 1, "out of memory"),
        (OSError("full"), 1, "full"),
    ],
)
def test_a_run_that_is_cut_short_says_so_in_one_line(jaxeco, monkeypatch, error, status, message):
    def scan(*args, **kwargs):
        raise error

    monkeypatch.setitem(vars(je), "scan", scan)
    (line,) = jaxeco(f"scan {HSU} K=1:2:3 --out scan.nc", status).stderr.strip().splitlines()
    assert message in line
    assert not os.listdir()


def test_an_interrupt_that_lands_in_a_finalizer_still_stops_the_run(jaxeco, monkeypatch):
    class Garbage:
        def __del__(self):
            raise KeyboardInterrupt

    def scan(*args, **kwargs):
        Garbage()
        for _ in range(3000):
            time.sleep(0.01)

    monkeypatch.setitem(vars(je), "scan", scan)
    assert jaxeco(f"scan {HSU} K=1:2:3", status=130).stderr.strip() == "Interrupted."
