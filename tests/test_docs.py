import doctest
import re
import shlex

import pytest

import reference
from helpers import EXTERNAL, ROOT, command, needs_shared
from hugetab_flows import analysis

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_the_links_lead_somewhere(page, tmp_path, monkeypatch, capsys):
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    assert doctest.testfile(str(page), module_relative=False, encoding="utf-8").failed == 0
    for text in blocks(page, "yaml"):
        (tmp_path / "a.yaml").write_text(text)
        assert analysis.read("a.yaml").steps
    for session in "".join(blocks(page, "console")).split("$ ")[1:]:
        line, _, shown = session.partition("\n")
        arguments = shlex.split(line)[1:]
        if arguments[1].endswith(".yaml"):
            (tmp_path / arguments[1]).write_text(blocks(page, "yaml")[0])
        status, output, _ = command(capsys, *arguments)
        assert status == 0
        assert " ".join(shown.split()) in " ".join(output.split())
    for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()


def test_what_is_written_from_the_records_is_up_to_date():
    for path, text in reference.written().items():
        assert (ROOT / path).read_text() == text, "run `make reference`"


@pytest.mark.parametrize("name", ["berkeley", "crime", "hiv-latent", "hepatitis-lists"])
def test_the_small_ready_analyses_run(name, tmp_path, capsys):
    assert command(capsys, "run", ROOT / f"configs/{name}.yaml", "--direct", "--output", tmp_path)[0] == 0
    assert "Findings" in (tmp_path / "report.html").read_text()


@needs_shared
@pytest.mark.parametrize("name", ["adult-gaussian", "adult-nested", "adult-risk", "mobility"])
def test_the_ready_analyses_of_real_files_run(name, tmp_path, capsys):
    config = ROOT / f"configs/{name}.yaml"
    data = EXTERNAL / re.search(r"--input (\S+)", config.read_text())[1]
    assert command(capsys, "run", config, "--input", data, "--direct", "--output", tmp_path)[0] == 0
    assert "Findings" in (tmp_path / "report.html").read_text()
