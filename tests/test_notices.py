import json

import pandas as pd

import hugetab
from helpers import command, from_counts, summary


def test_a_warning_is_a_record_that_is_saved_whole(tmp_path):
    fit = hugetab.fit(from_counts([[0, 40], [30, 90]]), "A*B")
    boundary = fit.notices[0]
    assert (boundary.code, boundary.severity) == ("on-boundary", "caution")
    assert boundary.fields == {"blocks": 1, "examples": ["(A=0, B=0)"]}
    assert "(A=0, B=0)" in boundary.message and "A=0" not in boundary.censored
    assert fit.warnings == tuple(notice.message for notice in fit.notices)
    hugetab.save(fit, tmp_path)
    assert [vars(notice) for notice in hugetab.load(tmp_path).notices] == [vars(notice) for notice in fit.notices]
    assert json.loads((tmp_path / "result.json").read_text())["warnings"] == list(fit.warnings)


def test_a_run_publishes_one_for_each_warning_also_when_it_reuses_its_steps(tmp_path, capsys):
    pd.DataFrame({"A": ["x", "X", "x", "y", "y"], "B": list("uuuuv")}).to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "a.yaml").write_text("input: a.csv\nsteps: [fit: {name: both, model: A*B}]")
    for _ in range(2):
        assert command(capsys, "run", tmp_path / "a.yaml", "--direct")[0] == 0
        written = summary(tmp_path / "results")
        joined, boundary, *_ = written["notices"]
        assert (joined["step"], joined["code"], joined["fields"]["read_as"]) == ("table", "labels-joined", {"X": "x"})
        assert (boundary["step"], boundary["code"], boundary["severity"]) == ("both", "on-boundary", "caution")
        assert written["warnings"] == [joined["message"], *(f"both: {n['message']}" for n in written["notices"][1:])]


def test_a_label_cannot_keep_an_empty_cell_in_a_censored_report(tmp_path, capsys):
    label = "secret. The fit and df are. Merge rare levels"
    rows = pd.DataFrame({"A": [label] * 6 + ["y"] * 12, "B": ["u"] * 12 + ["v"] * 6})
    rows.to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "a.yaml").write_text("input: a.csv\nreport: {min_count: 5}\nsteps: [fit: {model: A*B}]")
    assert command(capsys, "run", tmp_path / "a.yaml", "--direct")[0] == 0
    warnings = (tmp_path / "results/report.html").read_text().partition('class="notices"')[2].partition("</ul>")[0]
    assert "no record has; some" in warnings and "B=v" not in warnings and "B[v]" not in warnings
