import numpy as np
import pandas as pd
import pytest

import hugetab
from helpers import from_counts, hide, names


def test_the_suspect_is_the_least_likely_answer_given_the_rest(tiny_chunks):
    rng = np.random.default_rng(0)
    fit = hugetab.fit(from_counts(rng.poisson(rng.gamma(1, 30, (3, 4, 2))) + 1), ".^2")
    joint = fit.margin(names(3)).todense() / fit.total
    new = hide(pd.DataFrame(rng.integers([3, 4, 2], size=(90, 3)), columns=names(3)), 0.15)
    found = hugetab.score(fit, new, records=True)
    rows = found.records.to_pandas()

    def chance(answers):
        return joint[tuple(slice(None) if np.isnan(x) else int(x) for x in answers)].sum()

    for number, answers in new.dropna(how="all").iterrows():
        given = {name: chance(answers) / chance(answers.mask(answers.index == name)) for name in answers.dropna().index}
        suspect = min(given, key=given.get)
        expected = [np.log(chance(answers)), suspect, given[suspect]]
        assert rows.loc[number, ["loglik", "suspect", "suspect_probability"]].tolist() == pytest.approx(expected)
    assert found.suspects["suspect_probability"].tolist() == sorted(rows["suspect_probability"].dropna())
    assert rows["suspect"][found.suspects["row"] - 1].tolist() == found.suspects["suspect"].tolist()
    assert found.mean_loglik == hugetab.score(fit, new).mean_loglik


def test_an_impossible_row_blames_the_answer_that_explains_most():
    counts = np.full((2, 2, 2), 10)
    counts[1, :, 0] = counts[:, 1, 0] = 0
    fit = hugetab.fit(hugetab.tabulate(from_counts(counts).to_pandas(), count="count"), "A*C + B*C")
    new = pd.DataFrame([[1, 1, 0], [0, 7, 1], [None] * 3, [1, None, 0]], columns=names(3))
    found = hugetab.score(fit, new, records=True)
    rows = found.records.to_pandas()
    assert rows["suspect"].fillna("").tolist() == ["C", "B", "", "C"]
    assert rows["suspect_probability"].fillna(-1).tolist() == [0, 0, -1, 0] and rows["loglik"].isna().all()
    assert found.suspect_variables.iloc[:, :2].to_numpy().tolist() == [["C", 2], ["B", 1], ["A", 0]]
