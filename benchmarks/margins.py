"""Fitting to known margins, beside peers. Usage: python benchmarks/margins.py [JOB ...]

The census is that of `population.py`, two folders above HUGETAB_SURVEYS. Each answer ends with the CPU seconds.
"""

import itertools
import os
import shutil
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import yaml

import hugetab
from harness import SCRATCH, SURVEYS, Measured, Skipped, command, main, measure, show, survey

FIVE = ["AGE_DECADE", "SEX", "RAC1P", "EDU", "PUMA"]
OREGON = {"zone": ["size", "age", "income"], "tract": ["workers", "building"]}
OREGON_SUMS = ["students_in_family", "other_students"]
Work = Callable[[], Any]


def _census(rows: int) -> Path:
    folder, script = SCRATCH / f"population-{rows}", SURVEYS.parent.parent / "population.py"
    if not folder.exists():
        if not script.exists():
            raise Skipped("population.py is not beside the surveys")
        command(sys.executable, script, folder, rows)
    return folder


def _tilted(rows: pd.DataFrame) -> pd.Series:
    """Weights that depend on every answer, so that margins made with them are far from the rows' own."""
    rng = np.random.default_rng(0)
    return pd.Series(np.exp(sum(rng.normal(0, 0.2, len(x.cat.categories))[x.cat.codes] for _, x in rows.items())))


def _margin(rows: pd.DataFrame, weights: pd.Series, names: list[str]) -> pd.DataFrame:
    return weights.groupby([rows[name] for name in names], observed=True).sum().rename("count").reset_index()


def _timed(work: Work, judge: Callable[[Any], str]) -> Work:
    def run() -> Work:
        start = time.process_time()
        made = work()
        seconds = time.process_time() - start
        return lambda: f"{judge(made)}; {seconds:.3g} CPU s"

    return run


def _small(contender: str) -> Work:
    rows = pd.read_parquet(_census(10**6), columns=FIVE).head(100_000)
    weights = _tilted(rows)
    known = [_margin(rows, weights / weights.mean(), [name]) for name in FIVE]
    targets = {name: margin.set_index(name)["count"] for name, margin in zip(FIVE, known, strict=True)}

    def judge(new: Any) -> str:
        misses = [
            pd.Series(np.asarray(new)).groupby(rows[name], observed=True).sum() / targets[name] - 1 for name in FIVE
        ]
        return f"met to {pd.concat(misses).abs().max():.0e}"

    if contender == "hugetab":
        table = hugetab.tabulate(rows)
        return _timed(lambda: hugetab.calibrate(table, known), lambda x: judge(x.weights.to_pandas().calibrated_weight))
    if contender == "leafblower":
        import leafblower

        warnings.filterwarnings("ignore", "leafblower")
        shares = {name: (counts / len(rows)).to_dict() for name, counts in targets.items()}
        options = {"max_weight": 1e6, "attach_weights": False, "convergence": {"absolute": 1e-12}}
        return _timed(lambda: leafblower.harvest(rows, shares, method="raking", **options)["weights"], judge)
    cells = tuple(rows[name].cat.codes.to_numpy() for name in FIVE)
    seed, totals = np.zeros([len(rows[name].cat.categories) for name in FIVE]), [x.to_numpy() for x in targets.values()]
    np.add.at(seed, cells, 1)

    def on_dense_table() -> Any:
        if contender == "ipfn":
            from ipfn.ipfn import ipfn

            fitted = ipfn(
                seed.copy(), totals, [[v] for v in range(5)], convergence_rate=1e-9, rate_tolerance=0
            ).iteration()
        else:
            import humanleague

            fitted = humanleague.ipf(seed, [[v] for v in range(5)], totals)[0]
        return fitted[cells] / seed[cells]

    return _timed(on_dense_table, judge)


def rake() -> None:
    """100,000 rows to 5 margins. All but leafblower start from the table, and only hugetab makes one for errors."""
    peer = show("leafblower", measure(_small, "leafblower", repeats=5))
    for contender in ("hugetab", "ipfn", "humanleague"):
        show(contender, measure(_small, contender, repeats=5), peer)


def _large() -> Work:
    folder = _census(10**7)
    rows = pd.read_parquet(folder / "0.parquet")
    weights, names = 10 * _tilted(rows), list(rows)
    scopes = [list(pair) for pair in itertools.pairwise(names)]
    scopes += [["PUMA", "AGE_DECADE"], ["EDU", "SEX"], ["RAC1P", "SEX"]]
    known, table = [_margin(rows, weights, scope) for scope in scopes], hugetab.tabulate(folder)

    def judge(result: Any) -> str:
        margins = result.margins[result.margins.target > 0]
        worst = (margins.after / margins.target - 1).abs().max()
        return f"{len(scopes)} margins, {result.controls:,} controls, {table.occupied:,} cells; met to {worst:.0e}"

    return _timed(lambda: hugetab.calibrate(table, known), judge)


def rake_census() -> None:
    """10 million rows to 20 two-way margins, once tabulated, with every row's weight."""
    show("hugetab", measure(_large, repeats=0))


def _oregon() -> Work:
    sample = pd.read_csv(survey("margins/oregon_households.csv.gz"))
    wide = {area: pd.read_csv(survey(f"margins/oregon_{area}s.csv")) for area in OREGON}
    known: list[Any] = []
    for area, names in OREGON.items():
        for name in names:
            columns = [column for column in wide[area] if column.startswith(f"{name}_")]
            known.append({"path": wide[area][[area, *columns]], "wide": {"name": name, "columns": columns}})
    known += [{"path": wide["zone"][["zone", name]], "count": name, "of": name} for name in OREGON_SUMS]

    def work() -> Any:
        table = hugetab.tabulate(sample, [*OREGON["zone"], *OREGON["tract"]], weight="weight")
        return hugetab.populate(table, known, areas=wide["zone"][["zone", "tract"]])

    return _timed(work, lambda result: f"{result.rows:,} households; controls missed by {result.total_miss:,.0f}")


def _cpu_of_children() -> float:
    return sum(os.times()[2:4])


def _write_for_populationsim(folder: Path) -> list[dict[str, Any]]:
    """Its files, with the importances and switches of its own example for these zones. Returns the controls."""
    sample = pd.read_csv(survey("margins/oregon_households.csv.gz")).assign(puma=1, region=1)
    wide = {area: pd.read_csv(survey(f"margins/oregon_{area}s.csv")) for area in OREGON}
    importance = {"households": 1e9, "size": 5000, "workers": 1000, "building": 1000}
    rules = [("zone", "households", "households.weight > 0")]
    for area, names in OREGON.items():
        parts = [column.partition("_") for column in wide[area]]
        rules += [(area, f"{name}_{x}", f"households['{name}'] == {x}") for name, _, x in parts if name in names]
    rules += [("zone", name, f"persons.kind == '{name}'") for name in OREGON_SUMS]
    controls = [
        {"target": f"n_{column}", "geography": area, "control_field": column}
        | {"importance": importance.get(column.partition("_")[0], 500), "expression": rule}
        | {"seed_table": "persons" if column in OREGON_SUMS else "households"}
        for area, column, rule in rules
    ]
    sample["any"] = 1  # it wants some person in each household, and one for each student
    persons = [pd.DataFrame({"hh_id": sample.household.repeat(sample[x]), "kind": x}) for x in ["any", *OREGON_SUMS]]
    tables = {
        "households": sample.rename(columns={"household": "hh_id"}),
        "persons": pd.concat(persons).assign(puma=1, region=1),
        "geo_cross_walk": wide["zone"][["zone", "tract"]].assign(puma=1, region=1),
        **{f"{area}_control_data": frame for area, frame in wide.items()},
    }
    for name, frame in (tables | {"controls": pd.DataFrame(controls)}).items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    listed = [{"tablename": name, "filename": f"{name}.csv"} for name in tables]
    listed[0]["index_col"] = "hh_id"
    steps = "input_pre_processor setup_data_structures initial_seed_balancing meta_control_factoring"
    steps += " final_seed_balancing integerize_final_seed_weights sub_balancing.geography=tract"
    steps += " sub_balancing.geography=zone expand_households write_tables"
    switches = ["INTEGERIZE_WITH_BACKSTOPPED_CONTROLS", "GROUP_BY_INCIDENCE_SIGNATURE", "USE_SIMUL_INTEGERIZER"]
    settings = {
        **dict.fromkeys(switches, True),
        **dict.fromkeys(["SUB_BALANCE_WITH_FLOAT_SEED_WEIGHTS", "USE_CVXPY"], False),
        "max_expansion_factor": 30,
        "geographies": ["region", "puma", "tract", "zone"],
        "seed_geography": "puma",
        "input_table_list": listed,
        "household_weight_col": "weight",
        "household_id_col": "hh_id",
        "total_hh_control": "n_households",
        "output_tables": {"action": "include", "tables": ["expanded_household_ids"]},
        "models": steps.split(),
    }
    (folder / "settings.yaml").write_text(yaml.safe_dump(settings))
    return controls


def _populationsim() -> Measured:
    """It pins old versions, so POPULATIONSIM_PYTHON may name the Python of an environment of its own."""
    python, folder = os.environ.get("POPULATIONSIM_PYTHON", sys.executable), SCRATCH / "populationsim"
    if subprocess.run([python, "-c", "import populationsim"], capture_output=True).returncode:
        raise Skipped("PopulationSim is not installed")
    (folder / "output").mkdir(parents=True, exist_ok=True)
    controls, start = _write_for_populationsim(folder), _cpu_of_children()
    done = command(python, "-m", "populationsim", "-c", folder, "-d", folder, "-o", folder / "output")
    seconds = _cpu_of_children() - start
    copies = pd.read_csv(folder / "output/final_expanded_household_ids.csv")
    households, missed = copies.merge(pd.read_csv(folder / "households.csv"), on="hh_id"), 0
    for control in controls[1:]:
        area, column = control["geography"], control["control_field"]
        name, _, level = column.partition("_")
        amounts = households[column] if column in OREGON_SUMS else households[name] == int(level)
        targets = pd.read_csv(folder / f"{area}_control_data.csv", index_col=area)[column]
        missed += targets.sub(amounts.groupby(households[area]).sum(), fill_value=0).abs().sum()
    return replace(done, answer=f"{len(copies):,} households; controls missed by {missed:,.0f}; {seconds:.3g} CPU s")


def oregon() -> None:
    """Households for 781 zones, with controls for zones and for tracts. PopulationSim's time is that of a whole run."""
    ours = show("hugetab", measure(_oregon, repeats=1))
    show("PopulationSim", _populationsim(), ours)


def _write_areas(folder: Path) -> None:
    """Zones of 1,000 people, 10 to a tract. People are sorted by a noisy function of their answers, so zones differ."""
    scopes = [
        ["zone", "AGE_DECADE", "SEX"],
        ["zone", "RAC1P"],
        ["zone", "OWN_RENT"],
        ["tract", "EDU"],
        ["tract", "MSP"],
    ]
    margins, rng = list[list[pd.DataFrame]](), np.random.default_rng(0)
    for number, path in enumerate(sorted(_census(10**7).glob("*.parquet"))):
        rows = pd.read_parquet(path)
        ranks = (np.log(_tilted(rows)) + rng.normal(0, 1, len(rows))).rank(method="first").astype(int) - 1
        rows["zone"] = (number * len(rows) + ranks) // 1000
        rows["tract"] = rows.zone // 10
        margins.append([rows.groupby(scope, observed=False).size().rename("count").reset_index() for scope in scopes])
    for number, parts in enumerate(zip(*margins, strict=True)):
        pd.concat(parts).to_parquet(folder / f"margin-{number}.parquet", index=False)
    pd.DataFrame({"zone": range(10_000)}).eval("tract = zone // 10").to_csv(folder / "areas.csv", index=False)
    pq.write_table(pq.read_table(_census(10**7) / "0.parquet").slice(0, 100_000), folder / "sample.parquet")
    step = {"margins": [f"margin-{number}.parquet" for number in range(len(scopes))], "areas": "areas.csv"}
    settings = {"input": "sample.parquet", "steps": [{"populate": step}], "cluster": {"workers": 2, "memory": "2GiB"}}
    (folder / "a.yaml").write_text(yaml.safe_dump(settings))


def _populate(analysis: Path) -> Work:
    def judge(results: Any) -> str:
        made = results["populate"]
        missed = f"{made.controls:,} controls missed by {made.total_miss:,.0f}"
        return f"{made.rows:,} people; {missed}; {_cpu_of_children():.3g} CPU s on the workers"

    return _timed(lambda: hugetab.run(analysis), judge)


def populate_census() -> None:
    """10 million people in 10,000 zones from a 1% sample: a whole run, on two workers capped at 2 GiB each."""
    folder = SCRATCH / "populate"
    if not (folder / "a.yaml").exists():
        folder.mkdir(exist_ok=True)
        _write_areas(folder)
    shutil.rmtree(folder / "results", ignore_errors=True)
    show("hugetab", measure(_populate, folder / "a.yaml", repeats=0))


if __name__ == "__main__":
    main([rake, rake_census, populate_census, oregon])
