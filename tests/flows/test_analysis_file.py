import json
import subprocess
import sys

import jsonschema
import pytest
import yaml

from helpers import ROOT, command
from hugetab_flows import analysis

HEAD = "input: {path: t.csv, count: n}\n"


@pytest.fixture
def path(tmp_path):
    (tmp_path / "t.csv").write_text("alcohol,b,n\nx,u,1\ny,v,2\n")
    return tmp_path / "a.yaml"


def test_labels_mean_their_characters(path):
    path.write_text(
        HEAD + "variables:\n  no: {levels: [no, 01, 1.10, 1:2, null, ~, 2020-01-01], ordinal: yes}\n  b:\nseed: 010\n"
    )
    settings = analysis.read(str(path)).settings
    assert settings.variables["no"].levels == ["no", "01", "1.10", "1:2", "null", "~", "2020-01-01"]
    assert (settings.variables["no"].ordinal, settings.seed) == (True, 10)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_file_from_windows(path, encoding):
    text = (
        'input:\r\n\tpath: "data\\table\\new.csv"\r\n\tmissing:\t[weiß nicht]\r\nsteps:\r\n\t- '
        "fit:\r\n\t\tmodel: a\r\n\t- search\r\n"
    )
    path.write_bytes(text.encode(encoding))
    read = analysis.read(str(path))
    assert read.settings.input.path == [f"{path.parent}/data/table/new.csv"]
    assert read.settings.input.missing == ["weiß nicht"]
    assert [step.kind for step in read.steps] == ["fit", "search"]


BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]\n" for k in range(9))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HEAD + "steps:\n  - fit: {modle: a}\n", ["a.yaml, line 3", "Did you mean 'model'"]),
        (HEAD + "steps:\n  - serch: {}\n", ["line 3", "Did you mean 'search'"]),
        (
            HEAD + "steps:\n  - search:\n      criterion: bci\n  - collapse: {max_loss: 5}\n",
            ["line 4", "'bci'", "line 5", "max_loss"],
        ),
        (
            HEAD + "steps:\n  - fit: {model: b}\n  - fit: {name: f, model: alcohl*b}\n",
            ["line 4", "Did you mean 'alcohol'"],
        ),
        (HEAD + "steps:\n  - fit: {model: b}\n  - estimate: {of: alcohol}\n", ["line 4", "no variable 'alcohol'"]),
        (HEAD + "steps:\n  - fit: {model: b}\n  - fit: {model: b}\n", ["line 4", "taken"]),
        (HEAD + "steps:\n  - fit: {model: b, name: ../up}\n", ["line 3", "name"]),
        (HEAD + "steps:\n  - synthesize: {}\n", ["line 3", "needs a model"]),
        (HEAD + "steps:\n  - fit:\n    model: b\n", ["line 3", "Indent"]),
        (HEAD + "variables:\n  b: {}\n  alcohl: {}\n", ["line 4", "t.csv has no column 'alcohl'"]),
        (HEAD + "variables:\n  b: {bins: [3, 1]}\n", ["line 3", "increase"]),
        (HEAD + "seed: 1\nseed: 2\n", ["line 3", "duplicate"]),
        (HEAD + "steps:\n  - fit:\n\t  model: b\n", ["line 4", "tab"]),
        (HEAD + "steps: [\n", ["line 3"]),
        ("input: {path: 'C:\\data\\t.csv'}\n", ["line 1", "Windows path"]),
        ("input: {path: gone.csv}\n", ["line 1", "gone.csv does not exist"]),
        (BOMB, ["aliases"]),
        ("a: &a [*a]\n", ["aliases"]),
        ("[" * 5000, ["deeply"]),
        ("", ["empty"]),
        ("just text", ["mapping"]),
    ],
    ids=range(21),
)
def test_each_fault_has_a_line_and_a_cure(path, capsys, text, words):
    path.write_text(text)
    status, _, errors = command(capsys, "run", path, "--direct")
    assert status == 2
    assert all(word in errors for word in words), errors
    assert not (path.parent / "results").exists()


def test_check_shows_the_plan_without_loading_the_numerics(path):
    path.write_text(HEAD + "steps:\n  - fit: {model: alcohol*b}\n")
    program = "import sys, atexit; atexit.register(lambda: print({'numba', 'pandas', 'prefect'} & set(sys.modules)))\n"
    program += "from hugetab_flows.cli import main; main()"
    output = subprocess.run(
        [sys.executable, "-c", program, "check", path], capture_output=True, text=True, check=True
    ).stdout
    assert "about 4 cells" in output
    assert "3 parameters" in output
    assert output.endswith("set()\n")


@pytest.mark.parametrize("config", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.stem)
def test_the_ready_analyses_are_valid_and_fit_the_schema(config, capsys):
    schema = json.loads(command(capsys, "schema")[1])
    jsonschema.validate(yaml.safe_load(config.read_text()), schema)
    assert analysis.read(str(config)).steps
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"steps": [{"fit": {"modle": "a"}}]}, schema)
