"""What `hugetab check` prints: the plan, with sizes judged from the first rows."""

import math
from collections.abc import Iterator, Sequence

from hugetab.errors import redact
from hugetab.options import VariableOptions
from hugetab.reading.stored import FileSource
from hugetab.wording import magnitude, some
from hugetab_flows.analysis import Analysis, Planned
from hugetab_flows.validation import Checked


def _levels(variable: VariableOptions, texts: set[str], missing: Sequence[str], gaps_count: bool) -> int:
    if variable.latent or variable.levels:
        return variable.latent or len(variable.levels or ())
    gaps = {"", *missing, *variable.missing}
    extra = gaps_count and bool(texts & gaps)
    if variable.bins:
        return len(variable.bins) + 1 + extra
    recode = {old: new for new, olds in variable.recode.items() for old in olds}
    return max(len({recode.get(text, text) for text in texts - gaps - set(variable.coarse)}) + extra, 1)


def _describe(step: Planned, names: Sequence[str], shape: Sequence[int]) -> str:
    parts = [step.record.plan(step.options, names, shape)]
    if step.table and step.record.provides == "fit":
        parts.append(f"counted before {step.table}")
    if step.needs:
        parts.append(f"from {' and '.join(step.needs)}")
    return ", ".join(filter(None, parts))


def describe(analysis: Analysis, checked: Checked) -> Iterator[str]:
    sources, options, first = checked.sources, checked.options, checked.sources[0]
    variables = options.variables or {}
    texts = first.first_rows([first.column(name) for name, variable in variables.items() if not variable.latent])
    shape = [
        _levels(
            variable,
            set() if variable.latent else texts[first.column(name)],
            options.input.missing,
            options.missing == "level",
        )
        for name, variable in variables.items()
    ]
    size = sum(source.stored.size for source in sources if isinstance(source, FileSource))
    yield f"{analysis.document.name} is valid."
    yield f"input      {len(sources):,} file(s), {size / 1e6:,.1f} MB: {some((source.name for source in sources), 3)}"
    if first.guesses:
        yield f"guessed    {', '.join(f'{key} {value!r}' for key, value in first.guesses.items())}"
    if checked.has_table:
        levels = some((f"{name} ({n:,})" for name, n in zip(variables, shape, strict=True)), 20)
        yield f"variables  {len(variables)}: {levels}"
        yield f"table      about {magnitude(math.prod(shape))} cells, going by the levels in the first rows"
    for number, step in enumerate(analysis.steps, 1):
        yield f"step {number:<6}{step.name}: {_describe(step, list(variables), shape)}"
    yield f"output     {redact(analysis.settings.output)}"
    yield from (f"warning    {notice.message}" for source in sources[:10] for notice in source.notices)
