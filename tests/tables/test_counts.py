"""Wide and long tables become the same observations, and experiments are never pooled without a word."""

import datetime as dt

import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments import real_counts
from jaxeco.errors import InputError
from jaxeco.tables.counts import read_counts

PAIR = ["prey", "predator"]
TIDY = [(0, "predator", 4), (0, "prey", 30), (1, "prey", 47.5), (3, "predator", 0), (3, "prey", 70)]
LONG = "day,species,count\n0,prey,30\n1,prey,47.5\n3,prey,70\n0,predator,4\n1,predator,NA\n3,predator,0\n"
LAKES = "day,Lake,N\n0,Erie,1\n1,Erie,2\n0,Huron,3\n1,Huron,4\n"


def tidy(counts):
    return list(counts.table[["time", "observable", "value"]].itertuples(index=False, name=None))


def experiments(counts):
    assert list(counts.conditions) == list(counts.table["experiment"].unique())
    return counts.table.groupby("experiment")["value"].agg(list).to_dict()


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("day,prey,predator\n0,30,4\n1,47.5,\n3,70,0\n", {}),
        (" PREDATOR ,Time (d),Prey count,prey_sd\n0,3,70,1\n4,0,30,1\nNA,1,47.5,1\n", {}),
        (
            "x,Hare (1000s),Lynx\n0,30,4\n1,47.5,-\n3,70,0\n",
            {"time": "X", "observe": {"prey": "hare", "predator": "Lynx"}},
        ),
        ("time,prey,time,predator\n0,30,0,4\n1,47.5,3,0\n3,70,,\n", {}),
        ("prey,time,predator,time\n30,0,4,0\n47.5,1,0,3\n70,3,,\n", {}),
        ("prey day,prey,predator day,predator\n0,30,0,4\n1,47.5,3,0\n3,70,,\n", {}),
        (LONG, {}),
        (LONG.replace("1,prey", "1, Prey") + "0,algae,many\n", {}),
        (LONG.replace("prey", "1").replace("predator", "2"), {"observe": {"prey": 1, "predator": 2}}),
        ("set,t,prey,predator\n4,0,30,4\n4.0,1,47.5,\n4,3,70,0\n5,0,lost,1\n", {"where": {"Set": 4.0}}),
    ],
)
def test_every_layout_gives_the_same_observations(read, text, options):
    counts = read(text, PAIR, **options)
    assert tidy(counts) == TIDY
    assert (counts.conditions, counts.origin) == ({"all": {}}, None)


def test_matches_places_and_gaps_are_reported(read):
    counts = read("# pelts\nYear,Lynx,Hare,Snow\n1900,4,NA,1\n1901,6,47,2\n", PAIR, observe={"prey": "hare"})
    assert (counts.matched, counts.time_name) == ({"prey": "Hare"}, "Year")
    assert counts.table.values.tolist() == [["all", 1901, "prey", 47, "row 4, column 'Hare'"]]
    for said in ("prey = 'Hare'", "Missing values of 'prey' (1) were left out: row 3", "'Lynx', 'Snow'"):
        assert said in " ".join(counts.notes)


def test_names_that_differ_in_case_or_index_stay_apart(read):
    counts = read("t,N,n,X[1],X[0],k\n0,1,2,3,4,5\n", ["n", "N", "X[0]", "X[1]", "K"], parameters=["k"])
    assert counts.matched == {"n": "n", "N": "N", "X[0]": "X[0]", "X[1]": "X[1]"}
    assert counts.conditions == {"all": {"k": 5}}


def test_a_column_of_yes_and_no_does_not_make_a_table_long(read):
    assert experiments(read("day,count,fed\n0,1,Y\n1,2,N\n2,3,N\n")) == {"all": [1, 2, 3]}


def test_datasets_are_read_wide_or_long():
    values = [[30, 47.5, 70], [4, float("nan"), 0]]
    array = xr.DataArray(values, coords={"species": PAIR, "time": [0, 1, 3]})
    assert tidy(read_counts(array, PAIR)) == tidy(read_counts(array.to_dataset("species"), PAIR)) == TIDY


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d.%m.%y", "%d-%b-%y", '"%B %d, %Y"'],
)
def test_dates_become_days_across_a_leap_day(read, form):
    days = [dt.date(2020, 3, 2), dt.date(2020, 2, 27), dt.date(2021, 3, 2)]
    counts = read("date,N\n" + "".join(f"{day:{form}},1\n" for day in days))
    assert (counts.table["time"].tolist(), counts.origin) == ([0, 4, 369], pd.Timestamp("2020-02-27"))


def test_clocks_zones_serials_and_typed_dates_are_read(read):
    assert tidy(read("date,N\n2020-03-01T12:00+02:00,1\n2020-03-01T22:00Z,2\n")) == [(0, "N", 1), (0.5, "N", 2)]
    assert read("date,N\n43831,1\n43832,2\n").origin == pd.Timestamp("2020-01-01")
    for index in (pd.date_range("2020-01-01", periods=2, freq="36h"), pd.to_timedelta([0, 36], unit="h").rename("t")):
        assert tidy(read_counts(pd.DataFrame({"N": [1, 2]}, index=index), ["N"])) == [(0, "N", 1), (1.5, "N", 2)]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("date,N\n03/03/2020,1\n03/04/2020,2\n", {}, "row 3, column 'date': .* may be 2020-03-04 or 2020-04-03"),
        ("date,N\n25/03/2020,1\n03/26/2020,2\n", {}, "row 3, column 'date': .* not in the form"),
        ("date,N\n2020-02-28,1\n2020-02-30,2\n", {}, "row 3, column 'date'"),
        ("date,N\n25.03.68,1\n25.03.69,2\n", {}, "which century"),
        ("date,N\n4 Mar,1\n5 Mar,2\n", {"time": "date"}, "row 2"),
        ("day,N\n0,1\n,2\n", {}, "row 3, column 'day': the row has a count but no time"),
        ("day,N\n0,1\n1,-999\n", {}, "row 3, column 'N': -999 looks like a code"),
        ("day,hours,N\n0,0,1\n2,48,2\n", {}, "could be any of 'day', 'hours'"),
        ("x,N\n0,1\n", {}, "Name it with time="),
        ("species,0,1\nN,5,6\n", {}, "begin that row with 'time'"),
        ("day,a,b\n0,1,2\n", {}, "names none of the model's 'N'"),
        ("day,N (log),b\n0,1,2\n", {}, "names none"),
        ("day,N,N\n0,1,2\n", {}, "columns B .* and C .* could each hold 'N'"),
        ("day,Hare\n0,1\n", {"observe": {"N": "Hair"}}, "did you mean 'Hare'"),
        ("day,Hare\n0,1\n", {"observe": {"Hare": "N"}}, "from the model's name to the table's"),
        ("day,species,mean,n\n0,N,1.5,3\n", {"observe": {"N": "N"}}, "any of 'mean', 'n'"),
        ("day,species,count\n0,N,1\n1,,2\n", {}, "row 3, column 'species': the cell is empty"),
        ("day,N,P\n0,,1\n", {}, "no values in column 'N'"),
        (LAKES, {}, r"row 4, column 'N': .* by=\['Lake'\]"),
        (LAKES, {"by": "Lakes"}, "did you mean 'Lake'"),
        (LAKES, {"where": {"Lake": "Ontario"}}, "Choose from 'Erie', 'Huron'"),
        (LAKES.replace("1,Erie", "1,"), {"by": "Lake"}, "row 3, column 'Lake': the cell is empty"),
        ("day,N\n0,1\n1,2\n\nday,N\n0,3\n1,4\n", {}, "row 6, column 'N': .* stand in blocks"),
        ("day,N,K\n0,1,5\n1,2,6\n2,3,7\n", {"parameters": ["K"]}, "changes from time to time"),
        ("day,N,K\n0,1,5\n1,2,\n", {"parameters": ["K"]}, "row 3, column 'K': the parameter 'K' has no value"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_place_or_its_fix(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_text_among_typed_dates_is_refused():
    frame = pd.DataFrame({"date": [dt.datetime(2020, 4, 3), "25/03/2020"], "N": [1, 2]})
    with pytest.raises(InputError, match=r"row 1, column 'date'.* swapped"):
        read_counts(frame, ["N"])


@pytest.mark.parametrize("column", ["species", "treatment"])
def test_a_misspelt_label_is_refused(read, column):
    frame = pd.DataFrame({"day": range(8), "species": "aurelia", "treatment": "control", "count": 1})
    frame.loc[3, column] += "x"
    with pytest.raises(InputError, match=f"row 3, column '{column}'"):
        read_counts(frame, ["aurelia"])


def test_experiments_are_told_apart_by_choice_or_by_the_name_of_a_column(read):
    apart = {"Erie": [1, 2], "Huron": [3, 4]}
    assert experiments(read(LAKES, by="lake")) == apart
    assert experiments(read(LAKES.replace("Lake", "Site").replace("1,Erie", "1,erie."))) == apart
    assert experiments(read(LAKES, where={"Lake": "huron"})) == {"all": [3, 4]}
    genotypes = LAKES.replace("Erie", "AA").replace("Huron", "Aa")
    assert experiments(read(genotypes, by="Lake")) == {"AA": [1, 2], "Aa": [3, 4]}


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        (LAKES, {"by": []}, "differ in 'Lake' were pooled"),
        (LAKES.replace("0,Huron", "2,Huron").replace("1,Huron", "3,Huron"), {}, "differ in 'Lake' were pooled"),
        ("day,N\n0,1\n0,2\n1,3\n1,4\n", {}, "further counts of the same population"),
        ("day,N,flask\n0,1,1\n0,2,2\n1,3,3\n1,4,4\n", {}, "further counts of the same population"),
    ],
)
def test_pooling_is_always_said(read, text, options, said):
    counts = read(text, **options)
    assert len(experiments(counts)["all"]) == 4
    assert said in " ".join(counts.notes)


def test_a_parameters_column_gives_each_experiment_its_value(read):
    counts = read(
        "day,N,K,rep\n" + "".join(f"{t},1,{k},{r}\n" for t in (0, 1) for k in (5, 7.5) for r in (1, 2)),
        parameters=["K"],
    )
    assert counts.conditions == {f"rep {r}, K={k}": {"K": k} for k in (5, 7.5) for r in (1, 2)}


def test_monocultures_are_separate_experiments_in_either_layout():
    rows = [(t, s, x, 1 + t) for t in (0, 1) for s in ("a1", "a2") for x in ("Alone", "Mixed")]
    long = pd.DataFrame(rows, columns=["day", "species", "treatment", "count"])
    wide = long.pivot(index=["day", "treatment"], columns="species", values="count")
    for table in (long, wide):
        counts = read_counts(table, ["a1", "a2"])
        assert experiments(counts) == {"Alone, a1": [1, 2], "Alone, a2": [1, 2], "Mixed": [1, 1, 2, 2]}
        assert counts.absent == {"Alone, a1": ("a2",), "Alone, a2": ("a1",)}
    assert read_counts(long, ["a1", "a2"], where={"treatment": "alone"}).absent == {"a1": ("a2",), "a2": ("a1",)}


def test_a_monoculture_keeps_its_resource(read):
    text = "day,treatment,A,B,R\n0,A alone,1,,9\n1,A alone,2,,8\n0,both,1,1,9\n1,both,2,2,7\n"
    counts = read(text, ["A", "B", "R"])
    assert (list(experiments(counts)), counts.absent) == (["A alone", "both"], {})


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.permutations([(t, r, 10 * t + r + again) for t in (0, 1) for r in (1, 2) for again in (0, 5)]))
def test_the_order_of_rows_does_not_matter(rows):
    counts = read_counts(pd.DataFrame(rows, columns=["t", "replicate", "N"]), ["N"])
    assert experiments(counts) == {"replicate 1": [1, 6, 11, 16], "replicate 2": [2, 7, 12, 17]}


@pytest.mark.parametrize(
    ("file", "observables", "options", "sizes", "span"),
    [
        (real_counts.PELTS, ["hare", "lynx"], {}, [42], (1900, 1920)),
        (real_counts.GAUSE, ["aurelia", "caudatum"], {}, [50, 25, 25], (0, 25)),
        (real_counts.VEILLEUX, ["paramecium", "didinium"], {}, [142], (0, 35.1)),
        (real_counts.BLOWFLIES, ["N"], {}, [275, 111, 111, 361], (0, 720)),
        (real_counts.BLOWFLIES, ["N"], {"where": {"set": 4}}, [361], (0, 720)),
    ],
)
def test_published_series_are_read_as_they_are(file, observables, options, sizes, span):
    if (path := real_counts.located(file)) is None:
        pytest.skip(f"{real_counts.VARIABLE} is not set")
    counts = read_counts(path, observables, **options)
    assert [len(values) for values in experiments(counts).values()] == sizes
    assert tuple(counts.table["time"].agg(["min", "max"]).round(1)) == span


def test_the_order_of_columns_does_not_matter():
    frame = pd.DataFrame({"t": [0, 1] * 2, "site": list("aabb"), "rep": [1, 1, 2, 2], "N": [1, 2, 3, 4]})
    for table in (frame, frame.iloc[:, ::-1]):
        assert experiments(read_counts(table, ["N"])) == {"rep 1, a": [1, 2], "rep 2, b": [3, 4]}
