import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import brute
import hugetab
from helpers import PUBLISHED, command, from_counts, names, published, said, spelt, summary
from hugetab import InputError


@given(brute.problems(most=4), st.integers(0, 2**32))
def test_scores_are_those_of_the_listed_table(problem, seed):
    counts, generators = problem
    fit, rng = hugetab.fit(from_counts(counts), spelt(generators)), np.random.default_rng(seed)
    shares = brute.listed(fit.fitted.factors, counts.shape) / counts.sum()
    cells = rng.integers(0, counts.shape, (30, counts.ndim))
    is_seen = rng.random(cells.shape) < 0.8
    is_seen[:, 0] |= ~is_seen.any(axis=1)

    def chance(cell, seen):
        return shares[tuple(x if told else slice(None) for x, told in zip(cell, seen, strict=True))].sum()

    logliks, pseudo = [], []
    for cell, seen in zip(cells, is_seen, strict=True):
        if whole := chance(cell, seen):
            others = [chance(cell, seen & (np.arange(len(seen)) != v)) for v in np.flatnonzero(seen)]
            logliks.append(np.log(whole))
            pseudo.append(np.log(whole / np.array(others)).sum())
    scored = hugetab.score(fit, pd.DataFrame(cells.astype(str), columns=names(counts.ndim)).where(is_seen))
    assert (scored.rows, scored.impossible, scored.mean_loglik_se) == (30, 30 - len(logliks), 0)
    assert scored.mean_loglik == (pytest.approx(np.mean(logliks)) if logliks else None)
    assert scored.mean_pseudo_loglik == (pytest.approx(np.mean(pseudo)) if logliks else None)


@pytest.mark.parametrize(
    ("name", "variables", "settings", "model", "options"),
    [
        ("dayton", None, {}, ".^2", {"engine": "pseudo"}),
        ("dayton", None, {}, "alcohol*cigarette", {"ridge": 1}),
        ("crime", None, {"missing": "model"}, "V1*V2", {}),
        ("hiv_tests", {"A": {}, "B": {}, "C": {}, "D": {}, "L": {"latent": 2}}, {"missing": "model"}, "L*.", {}),
    ],
)
def test_a_fit_scores_its_own_loglik_on_its_grouped_input(name, variables, settings, model, options):
    table = published(name, variables, **settings)
    fit = hugetab.fit(table, model, **options)
    for data in (None, PUBLISHED / f"{name}.csv"):
        scored = hugetab.score(fit, data)
        assert scored.mean_loglik * fit.total == pytest.approx(fit.loglik)
        assert scored.rows == table.rows


def test_weights_count_and_their_absence_is_told(tmp_path):
    frame = pd.DataFrame({"a": list("xxyy"), "b": list("uvuv"), "w": [1.0, 3.0, 2.0, 4.0]})
    fit = hugetab.fit(hugetab.tabulate(frame, weight="w"), "a*b")
    shares = frame["w"] / 10
    assert hugetab.score(fit, frame).mean_loglik == pytest.approx(shares @ np.log(shares))
    plain = hugetab.score(fit, frame[["a", "b"]])
    assert plain.mean_loglik == pytest.approx(np.log(shares).mean())
    assert said(plain, "weight w")
    hugetab.save(fit, tmp_path)
    assert hugetab.score(hugetab.load(tmp_path), frame).mean_loglik == pytest.approx(shares @ np.log(shares))


def test_rows_are_kept_and_left_out_as_the_fits_were():
    frame = pd.DataFrame({"a": [*"xxyyx", None, None], "b": [*"uvuvu", "u", None], "part": "train"})
    for missing in ("drop", "model"):
        fit = hugetab.fit(hugetab.tabulate(frame, ["a", "b"], missing=missing, where={"part": "train"}), "a*b")
        scored = hugetab.score(fit, frame)
        assert scored.mean_loglik == pytest.approx(fit.loglik / fit.total)
        assert said(scored, "filtered on part")


def test_a_label_that_the_fit_never_saw_has_no_chance():
    fit = hugetab.fit(hugetab.tabulate(pd.DataFrame({"a": list("xxxy"), "b": list("uvuv")})), "a + b")
    scored = hugetab.score(fit, pd.DataFrame({"a": ["x", "z"], "b": ["u", "u"]}))
    assert (scored.rows, scored.impossible, scored.mean_loglik) == (2, 1, pytest.approx(np.log(3 / 8)))
    assert said(scored, "a label of a")


def test_what_cannot_be_scored_is_refused():
    fit = hugetab.fit(published("dayton"), ".^2")
    with pytest.raises(InputError, match="none of the fit's variables"):
        hugetab.score(fit, pd.DataFrame({"other": ["x"]}))
    with pytest.raises(InputError, match="no rows"):
        hugetab.score(fit, pd.DataFrame({"alcohol": pd.Series([], dtype=str)}))
    with pytest.raises(InputError, match="posterior"):
        hugetab.score(hugetab.posterior(fit, method="normal", draws=4))


def test_the_step_is_done_again_when_its_rows_change(tmp_path, capsys):
    (tmp_path / "train.csv").write_text("a,b\nx,u\nx,v\nx,u\ny,v\n")
    (tmp_path / "a.yaml").write_text("input: train.csv\nsteps:\n  - fit: {model: a + b}\n  - score: {data: test.csv}\n")
    for rows, chance in (("x,u\n", 3 / 8), ("y,u\ny,v\n", 1 / 8)):
        (tmp_path / "test.csv").write_text(f"a,b\n{rows}")
        status, output, _ = command(capsys, "run", tmp_path / "a.yaml", "--direct")
        assert (status, "mean log-likelihood" in " ".join(output.split())) == (0, True)
        assert summary(tmp_path / "results")["steps"]["score"]["mean_loglik"] == pytest.approx(np.log(chance))
