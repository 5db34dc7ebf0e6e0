"""Rows other than those that were fitted, read by the rules of the fit's input."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from hugetab.errors import InputError
from hugetab.fitting.result import Fit
from hugetab.notices import Notice
from hugetab.options import InputOptions, TableOptions, VariableOptions
from hugetab.reading import notices
from hugetab.reading.labels import bands
from hugetab.reading.parts import open_rows
from hugetab.reading.records import Records
from hugetab.reading.source import Source, fold
from hugetab.reading.templates import template_of
from hugetab.synthesis.synthesize import Held
from hugetab.tables.domain import with_gaps
from hugetab.tables.rows import Submit
from hugetab.tables.stream import stream
from hugetab.tables.template import INDEX, Template
from hugetab.wording import some

_PLAIN: dict[str, object] = {
    "where": {}, "strata": None, "psu": None, "fpc": None, "replicates": [], "count": None, "weight": None,
    "description_rows": None, "footer_rows": None,
}  # fmt: skip
_EACH_ANSWERED: dict[str, object] = {"blank_rows": "keep", "fill_down": [], "exclude": {}}


class NewRows(NamedTuple):
    submit: Submit  # of rows coded for the fit's domain with gaps
    template: Template
    doubts: list[Notice]


def _taking_bands(declared: VariableOptions) -> VariableOptions:
    """New rows may name a band in place of a number, as synthetic rows and area counts do."""
    if not declared.bins or declared.levels:
        return declared
    recoded = {old for olds in declared.recode.values() for old in olds}
    levels = [*(band for band in bands(declared.bins) if band not in recoded), *declared.recode]
    return declared.model_copy(update={"levels": levels})


def _for_scoring(fit: Fit, given: InputOptions, sources: Sequence[Source], doubts: list[Notice]) -> dict[str, object]:
    """The count and the weight, where the rows have the columns that the fit's input had."""
    kept: dict[str, object] = {}
    for role, column in (("count", given.count), ("weight", given.weight)):
        kept[role] = column if column and any(source.find(column) for source in sources) else None
        if column and not kept[role]:
            doubts.append(notices.rows_count_once(role, column))
    if given.where:  # it is as likely to have set the training rows apart as to define the population
        doubts.append(notices.filter_not_applied(list(given.where)))
    return kept


def _records(fit: Fit, data: object, step: str, are_weighted: bool, doubts: list[Notice]) -> Records:
    """A variable that has no column there is unobserved."""
    domain = fit.fitted.domain
    records = fit.reading or Records((), TableOptions(input=InputOptions()))
    if fit.reading is None:
        doubts.append(notices.reading_rules_unknown())
    given = records.options.input.model_copy(update=_PLAIN | ({} if are_weighted else _EACH_ANSWERED))
    sources, parts = open_rows(data, given, domain.names)
    totals = {name: labels for name, labels in given.exclude.items() if all(source.find(name) for source in sources)}
    given = given.model_copy(update={"exclude": totals, "fill_down": []})
    observed = [variable.name for variable in domain.variables if not variable.latent]
    present = [name for name in observed if any(source.find(name) for source in sources)]
    if not present:
        raise InputError(f"{sources[0].name} has none of the fit's variables ({some(observed)}). Check `data`.")
    if absent := [name for name in observed if name not in present]:
        doubts.append(notices.columns_absent(step, absent))
    if are_weighted:
        given = given.model_copy(update=_for_scoring(fit, records.options.input, sources, doubts))
    declared = records.options.variables or {}
    variables = {name: _taking_bands(declared.get(name, VariableOptions())) for name in present}
    missing = "drop" if are_weighted and records.options.missing == "drop" else "model"
    options = records.options.model_copy(update={"input": given, "variables": variables, "missing": missing})
    template = template_of(sources, options, data)
    return Records(parts, options, renamed=records.renamed, takes_new_labels=are_weighted, template=template)


def rows_for(fit: Fit, data: object, step: str, are_weighted: bool) -> NewRows:
    """The rows of a frame or of a list of files; with None, the fit's own. Any answer may be a gap.

    Rows that `are_weighted` are to be summed: they keep the input's count and weight, obey `missing: drop`, and may
    hold new labels. Others each get an answer of their own, even if they are blank.
    """
    domain, doubts = with_gaps(fit.fitted.domain), list[Notice]()
    if data is not None:
        records = _records(fit, data, step, are_weighted, doubts)
        return NewRows(partial(records.submit, domain), records.template.with_levels(domain), doubts)
    table = (
        fit.table
        if fit.table and fit.table.records and fit.table.records.has_rows
        else fit.data(f"{step} without `data`")
    )
    template = table.records.template if table.records else Template()
    return NewRows(partial(stream, table, domain), template.with_levels(domain), doubts)


def answers_given(fit: Fit, data: object, doubts: list[Notice]) -> Held:
    """Rows of answers to hold fixed. Each stands for one, or for as many as its count, and may leave any answer out."""
    domain = fit.fitted.domain
    records = _records(fit, data, "synthesize", False, doubts)
    doubts[:] = [doubt for doubt in doubts if doubt.code != "columns-absent"]  # those are what is to be drawn
    own = fit.reading.options.input.count if fit.reading else None
    source = records.parts[0].source if records.parts else None
    count = next(
        (name for name in (own, "count") if name and name not in domain.names and source and source.find(name)), None
    )
    options = records.options.model_copy(update={"input": records.options.input.model_copy(update={"count": count})})
    columns = [
        name for name in records.template.columns if fold(name) != fold(count or "") and not INDEX.fullmatch(name)
    ]
    fitted_weight = fit.reading.options.input.weight if fit.reading else None
    weight = next((name for name in columns if fitted_weight and fold(name) == fold(fitted_weight)), None)
    submit = partial(replace(records, options=options).submit, with_gaps(domain))
    return Held(submit, records.template, columns, weight)
