"""What `hugetab check` prints: the plan, with sizes judged from the first rows."""

import math
from collections.abc import Iterator, Sequence

from hugetab.errors import redact, some
from hugetab.models import formula
from hugetab.models.terms import dimension
from hugetab.options import VariableOptions
from hugetab.reading.stored import FileSource
from hugetab_flows.analysis import Analysis, Step
from hugetab_flows.validation import Input


def _levels(variable: VariableOptions, texts: set[str], missing: Sequence[str], gaps_count: bool) -> int:
    if variable.latent or variable.levels:
        return variable.latent or len(variable.levels or ())
    gaps = {"", *missing, *variable.missing}
    extra = gaps_count and bool(texts & gaps)
    if variable.bins:
        return len(variable.bins) + 1 + extra
    recode = {old: new for new, olds in variable.recode.items() for old in olds}
    return max(len({recode.get(text, text) for text in texts - gaps - set(variable.coarse)}) + extra, 1)


def _size(number: int) -> str:
    return f"{number:,}" if number < 10**9 else f"10^{math.log10(number):.1f}"


def _describe(step: Step, names: Sequence[str], shape: Sequence[int]) -> str:
    options, uses = step.options, f", from {' and '.join(step.needs)}" if step.needs else ""
    if step.kind == "fit":
        generators = formula.parse(options.model, names)[0]
        parameters = dimension(shape, generators) - 1
        before = f" before {step.table}" if step.table else ""
        return f"{len(generators):,} generators, {_size(parameters)} parameters{before}, engine {options.engine}{uses}"
    if step.kind == "search":
        return f"{options.method} by {options.criterion} over {math.comb(len(names), 2):,} possible edges"
    if step.kind == "collapse":
        return f"{options.method}, at most {sum(shape) - len(shape):,} merges{uses}"
    return (
        ", ".join(
            f"{k} {x}" for k, x in options.model_dump(exclude_defaults=True, exclude={"seed", "fit", "data"}).items()
        )
        + uses
    )


def describe(analysis: Analysis, found: Input) -> Iterator[str]:
    sources, options, first = found.sources, found.options, found.sources[0]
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
    yield (
        f"variables  {len(variables)}: "
        f"{some((f'{name} ({n:,})' for name, n in zip(variables, shape, strict=True)), 20)}"
    )
    yield f"table      about {_size(math.prod(shape))} cells, going by the levels in the first rows"
    for number, step in enumerate(analysis.steps, 1):
        yield f"step {number:<6}{step.name}: {_describe(step, list(variables), shape).lstrip(', ')}"
    yield f"output     {redact(analysis.settings.output)}"
    yield from (f"warning    {text}" for source in sources[:10] for text in source.warnings)
