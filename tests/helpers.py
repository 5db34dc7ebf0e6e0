"""Data and commands that several test files use."""

import json
import socket
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import hugetab
from hugetab.fitting.fit import fit_problem
from hugetab.fitting.problem import Problem
from hugetab.steps.fit import FitOptions, parse_model
from hugetab.steps.known_terms import known_terms
from hugetab_flows import cli

ROOT = Path(__file__).parent.parent
PUBLISHED = ROOT / "configs" / "data"
EXTERNAL = ROOT.parent / "shared" / "data" / "external"
BIN = Path(sys.executable).parent
needs_shared = pytest.mark.skipif(not EXTERNAL.is_dir(), reason="the real survey files of ../shared are not here")


def published(name, variables=None, **options):
    return hugetab.tabulate(PUBLISHED / f"{name}.csv", variables, count="count", **options)


def names(size):
    return list("ABCDEFGHIJKLMNOP"[:size])


def from_counts(counts, **options):
    return hugetab.tabulate(np.asarray(counts), names(np.ndim(counts)), **options)


def spelt(generators):
    return [[names(16)[v] for v in scope] for scope in generators]


def cells(table):
    """The table as a dictionary from labels to counts."""
    found = table.collect()
    labels = [np.array(v.labels, object)[row] for v, row in zip(table.domain.variables, found.codes(), strict=True)]
    return dict(zip(zip(*labels, strict=True), found.counts.round(9).tolist(), strict=True))


def terms(result, column="estimate"):
    return result.coefficients.set_index("term")[column]


def edge_set(edges):
    return {frozenset(edge) for edge in edges}


def true_edges(truth):
    return edge_set(truth.domain.named(edge) for edge in truth.edges)


def simulated(truth, rows, seed=0):
    return truth.rows(rows, seed).to_pandas().astype(object)


def hide(frame, share, seed=0):
    return frame.mask(np.random.default_rng(seed).random(frame.shape) < share)


def said(result, words):
    return any(words in text for text in result.warnings)


def command(capsys, *arguments):
    """Run the command line in this process. Returns its status, output and errors."""
    with pytest.raises(SystemExit) as stopped:
        cli.main([str(argument) for argument in arguments])
    return stopped.value.code, *capsys.readouterr()


def report(folder, settings):
    """Run an analysis in this process, and return its page."""
    (folder / "a.yaml").write_text(yaml.safe_dump(settings, sort_keys=False))
    with pytest.raises(SystemExit, match="0"):
        cli.main(["run", str(folder / "a.yaml"), "--direct"])
    return (folder / "results/report.html").read_text()


def spawn(*arguments, program="hugetab", **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.Popen([BIN / program, *map(str, arguments)], **options)


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def assert_same(left, right):
    """Nested results agree, floats to rounding."""
    flat = [pd.json_normalize(side).iloc[0].to_dict() if isinstance(side, dict) else side for side in (left, right)]
    if isinstance(left, dict):
        assert flat[0].keys() == flat[1].keys()
        for key, value in flat[0].items():
            assert_same(value, flat[1][key])
    elif isinstance(left, list):
        assert len(left) == len(right)
        for pair in zip(left, right, strict=True):
            assert_same(*pair)
    else:
        assert left == (pytest.approx(right, rel=1e-7, abs=1e-6) if isinstance(left, float) else right)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


class Interrupted(Exception):
    pass


class Notebook(dict):
    """A journal that fails after some rounds, as if the machine had."""

    rounds = np.inf
    recall = dict.get

    def record(self, name, state):
        self[name], self.rounds = json.loads(json.dumps(state)), self.rounds - 1
        if not self.rounds:
            raise Interrupted


def fit_tangled(table, model, known=None, **options):
    """As if no junction tree held the model, so that it can be held against the exact fit."""
    options = FitOptions(model=model, **{"engine": "auto" if "smooth" in options else "sampled"} | options)
    scope, parsed, _ = parse_model(table, options)
    margin = table.project(scope)
    known = known_terms(margin, None, table) if known is None else known
    return replace(fit_problem(Problem(margin, parsed, options, known, largest_tree=0)), table=table)


def as_tangled(fit):
    """Later steps then draw from it by chains."""
    return replace(fit, fitted=replace(fit.fitted, largest_tree=0))


def true_loglik(fit):
    """With the exact normaliser, whatever the fit took it to be."""
    return fit.loglik - fit.total * (fit.fitted.beliefs("a test").log_total - np.log(fit.total))
