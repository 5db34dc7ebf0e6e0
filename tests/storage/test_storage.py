import json
import shutil

import numpy as np
import pandas as pd
import pytest

import hugetab
from helpers import ROOT, cells, from_counts, published, terms
from hugetab import InputError

FORMAT_1 = ROOT / "tests" / "stored" / "format-1"


def test_a_survey_table_comes_back_whole(tmp_path, tiny_chunks):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(3, size=(300, 4)), columns=["count", "b", "h", "psu"]).assign(
        w=rng.uniform(1, 9, 300)
    )
    table = hugetab.tabulate(
        frame.mask(frame == 1).fillna({"h": 1, "psu": 1}), weight="w", strata="h", psu="psu", missing="model"
    )
    hugetab.save(table, tmp_path)
    loaded = hugetab.load(tmp_path)
    assert (loaded.domain, cells(loaded), loaded.notes) == (table.domain, cells(table), table.notes)
    assert np.allclose(*(terms(hugetab.fit(own, "count*b"), "se") for own in (loaded, table)))
    hugetab.save(from_counts([[1, 2]]), tmp_path)
    assert pd.read_parquet(tmp_path)["count"].sum() == 3


@pytest.mark.parametrize("engine", ["exact", "sampled"])
@pytest.mark.parametrize("model", [".^2", "A*B + C"])
def test_a_loaded_fit_answers_as_the_original(tmp_path, engine, model):
    table = from_counts([[[0, 0], [9, 4]], [[7, 3], [8, 2]]])
    fit = hugetab.fit(table, model, engine=engine)
    hugetab.save(fit, tmp_path)
    loaded = hugetab.load(tmp_path)
    assert (loaded.summary, loaded.warnings) == (fit.summary, fit.warnings)
    pd.testing.assert_frame_equal(loaded.coefficients, fit.coefficients)
    of_data = ["direct", "direct_se", "few_records", "records"]  # which a fit loaded without its table lacks
    answers = (hugetab.estimate(own, "C | A").probabilities.drop(columns=of_data) for own in (loaded, fit))
    pd.testing.assert_frame_equal(*answers)
    with pytest.raises(InputError, match="table="):
        hugetab.posterior(loaded)
    with pytest.raises(InputError, match="another table"):
        hugetab.load(tmp_path, table=from_counts(np.ones((2, 2, 2))))


def test_later_formats_and_damage_are_refused(tmp_path):
    hugetab.save(hugetab.fit(published("dayton"), ".^2"), tmp_path)
    (tmp_path / "_state/coefficients.parquet").write_bytes(b"PAR1")
    with pytest.raises(InputError, match="damaged"):
        hugetab.load(tmp_path)
    (tmp_path / "result.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(InputError, match="Upgrade"):
        hugetab.load(tmp_path)


def test_format_1_still_opens(tmp_path):
    """These files were written once, from crime.csv, and are never to be written again."""
    shutil.copytree(FORMAT_1, tmp_path, dirs_exist_ok=True)
    table = hugetab.load(tmp_path / "table")
    assert cells(table) == cells(published("crime", missing="model"))
    posterior = hugetab.load(tmp_path / "posterior", table=table)
    assert posterior.samples["coefficients"].shape == (2, 5, 4)
    row = hugetab.estimate(posterior.fit, "V1 + V2").probabilities.iloc[3]
    assert (row["probability"], row["se"]) == pytest.approx((0.068463, 0.01047), abs=1e-5)
    predicted = hugetab.predict(posterior.fit, "V1", pd.DataFrame({"V2": ["no"]}))
    assert "reading-rules-unknown" in [notice.code for notice in predicted.notices]
    imputed = hugetab.load(tmp_path / "impute")
    assert (imputed.copy_2.to_pandas()["count"].sum(), hugetab.fit(imputed.table, "V1*V2").copies) == (756, 2)
