"""Results in plain sentences, for the top of the report and the end of a run."""

from collections.abc import Mapping
from typing import Any

from hugetab.errors import some
from hugetab.results import Result, brief


def _count(number: float, thing: str) -> str:
    return f"{number:,.0f} {thing}{'' if number == 1 else 's'}"


def of_table(table: Mapping[str, Any]) -> str:
    cells = f"{10 ** table['log10_cells']:,.0f}" if table["log10_cells"] < 9 else f"10^{table['log10_cells']:.1f}"
    dropped = sum(table.get("left_out", {}).values())
    rows = _count(table["rows"], "row") + (f", {dropped:,} of them left out," if dropped else "")
    return (
        f"{rows} hold {_count(table['total'], 'unit')} on {_count(len(table['levels']), 'variable')}, in "
        f"{table['occupied']:,} of {cells} cells."
    )


def _fit(result: Result) -> str:
    edges, lead = result.frames["dependences"], "The search chose a" if result.kind == "search" else "This is a"
    text = (
        f"{lead} {result.model_class} model with {_count(len(edges), 'edge')} and {brief(result.parameters)} "
        "parameters."
    )
    if len(edges):
        pairs = [f"{a} and {b}" for a, b in edges[["from", "to"]].head(3).itertuples(index=False)]
        text += f" The strongest dependence is between {'; then '.join(pairs)}."
        if alone := [scope[0] for scope in result.model if len(scope) == 1]:
            text += f" It links {some(alone, 4)} to nothing else."
    if result.p_value is not None:
        verdict = "the data departs from it" if result.p_value < 0.05 else "the data shows no clear departure from it"
        chance = "p < 0.001" if result.p_value < 0.001 else f"p = {result.p_value:.3f}"
        text += f" With a deviance of {brief(result.deviance)} on {brief(result.df)} df ({chance}), {verdict}."
    if "copies" in result.summary:
        text += f" It is pooled over {result.copies} imputed copies."
    return text + ("" if result.converged else " It did not converge.")


def _collapse(result: Result) -> str:
    if not result.stopped_by:
        return (
            f"The whole path has {_count(len(result.merges), 'merge')}. "
            "No stop rule was set, so the table goes on unchanged."
        )
    return (
        f"After {_count(len(result.merges), 'merge')} the table has {brief(result.cells)} cells and has lost "
        f"{result.share_lost:.1%} of the information. "
        f"Cells that hold 1 or 2 units: {result.cells_of_1 + result.cells_of_2:,}."
    )


def _compare(result: Result) -> str:
    sentences = []
    for test in result.tests:
        (small, large), p = test["fits"], test["p_value"]
        verdict = (
            "cannot be tested against"
            if p is None
            else "fits clearly better than"
            if p < 0.05
            else "does not fit clearly better than"
        )
        chance = "" if p is None else ", p < 0.001" if p < 0.001 else f", p = {p:.3f}"
        sentences.append(
            f"{large} {verdict} {small} (change {brief(test['change'])} on {brief(test['df'])} df{chance})."
        )
    return " ".join(sentences)


def _score(result: Result) -> str:
    if result.mean_loglik is None:
        return f"Of {_count(result.rows, 'row')}, none that gives an answer has a chance under the fit."
    others = f", leaving out {result.impossible:,} that it gives no chance" if result.impossible else ""
    return (
        f"On {_count(result.rows, 'row')} the fit scores a mean log-likelihood of {result.mean_loglik:.3f} and a mean "
        f"pseudo-log-likelihood of {result.mean_pseudo_loglik:.3f}{others}."
    )


def of_step(result: Result) -> str:
    kind = result.kind
    if kind in ("fit", "search"):
        return _fit(result)
    if kind in ("collapse", "compare"):
        return _collapse(result) if kind == "collapse" else _compare(result)
    if kind == "estimate":
        given = f" given {' and '.join(result.given)}" if result.given else ""
        return f"The probabilities of {' and '.join(result.of)}{given}, with {result.level:.0%} intervals."
    if kind == "posterior":
        mixing = (
            f": R-hat is at most {result.rhat:.3f} and the effective sample size at least {result.ess:,.0f}"
            if result.rhat
            else ""
        )
        return f"{_count(result.chains, 'chain')} of {result.draws:,} draws{mixing}."
    if kind == "impute":
        copies = "1 copy" if result.copies == 1 else f"{result.copies} copies"
        return (
            f"{sum(result.imputed.values()):,.0f} values of {_count(len(result.imputed), 'variable')} were "
            f"imputed, in {copies}."
        )
    if kind == "score":
        return _score(result)
    if kind == "predict":
        return f"{some((' and '.join(scope) for scope in result.of), 4)} predicted for {_count(result.rows, 'row')}."
    return f"{_count(result.rows, 'synthetic row')} drawn from the fit."
