"""The source of the public functions, from the records of the steps.

It is written out, and not made on import, because editors and type checkers read only source.
"""

import inspect
import textwrap
from collections.abc import Callable, Sequence
from types import NoneType, UnionType
from typing import Annotated, Literal, NamedTuple, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from hugetab.api import tabulating
from hugetab.fitting.options import Nugget, Zeros
from hugetab.options import Accepts, InputOptions, Options, VariableOptions, Wide
from hugetab.steps.catalogue import STEPS

WRITTEN = "`make reference` writes this file; do not edit it."
MAPPINGS = (Nugget, VariableOptions, Wide, Zeros)  # options that a caller gives as dictionaries
EXAMPLES = {
    "{dayton}": """>>> import hugetab, numpy as np
>>> counts = np.array([[[279, 2], [43, 3]], [[456, 44], [538, 911]]])  # the Dayton survey, from Agresti (2002)
>>> table = hugetab.tabulate(counts, ["alcohol", "cigarette", "marijuana"])""",
    "{crime}": """>>> import hugetab, pandas as pd
>>> rows = pd.DataFrame({  # victims of crime at two visits, from Kadane (1985)
...     "first": ["no", "no", "no", "yes", "yes", "yes", None, None],
...     "second": ["no", "yes", None, "no", "yes", None, "no", "yes"],
...     "count": [392, 55, 33, 76, 38, 9, 31, 7],
... })
>>> table = hugetab.tabulate(rows, count="count", missing="model")""",
}
IMPORTS = """
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, Required, TypedDict

from hugetab.api.types import Counts, Data, Label, Labels, Path
"""


class Verb(NamedTuple):
    name: str
    leading: Callable[..., object]  # gives the first parameters, and the docstring
    options: dict[str, FieldInfo]
    positional: Sequence[str]
    returns: str
    body: str


def accepted(kind: object) -> str:
    """The type that a caller may pass for an option of this type."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Annotated:
        aliases = [mark.alias for mark in parts[1:] if isinstance(mark, Accepts)]
        return aliases[-1] if aliases else accepted(parts[0])
    if origin in (Union, UnionType):
        return " | ".join(map(accepted, parts))
    if origin is Literal:
        return f"Literal[{', '.join(map(repr, parts))}]"
    if origin in (list, tuple):
        return f"Sequence[{accepted(parts[0])}]"
    if origin is dict:
        return f"Mapping[str, {accepted(parts[1])}]"
    return "None" if kind is NoneType else kind.__name__


def parameter(name: str, field: FieldInfo) -> str:
    kind = accepted(field.rebuild_annotation())
    if field.is_required():
        return f"{name}: {kind}"
    if isinstance(field.default, str | int | float):
        return f"{name}: {kind} = {field.default!r}"
    return f"{name}: {kind.removesuffix(' | None')} | None = None"


def signature(verb: Verb) -> list[str]:
    positional, keywords, star = [], [], "*"
    for name, leading in inspect.signature(verb.leading).parameters.items():
        default = "" if leading.default is leading.empty else f" = {leading.default!r}"
        text = f"{name}: {leading.annotation}{default}"
        if leading.kind is leading.VAR_POSITIONAL:
            star = f"*{text}"
        elif leading.kind is not leading.VAR_KEYWORD:
            (keywords if leading.kind is leading.KEYWORD_ONLY else positional).append(text)
    for name, field in verb.options.items():
        (positional if name in verb.positional else keywords).append(parameter(name, field))
    return [*positional, star, *keywords]


def docstring(verb: Verb) -> str:
    text = inspect.cleandoc(verb.leading.__doc__)
    assert "\n\nReturns\n" in text, f"the docstring of {verb.name} needs a Returns section, before which its options go"
    for mark, example in EXAMPLES.items():
        text = text.replace(mark, example)
    entries = ""
    for name, field in verb.options.items():
        meaning = field.description + (
            " A frame may stand in for the files." if "Data" in parameter(name, field) else ""
        )
        entries += f"{name}\n{textwrap.indent(textwrap.fill(meaning, 112), '    ')}\n"
    return textwrap.indent('"""' + text.replace("\n\nReturns\n", f"\n{entries}\nReturns\n") + '\n"""', "    ")


def options_of(options: type[Options], leading: Callable[..., object], left_out: Sequence[str]) -> dict[str, FieldInfo]:
    """The step's own first, then those that it shares."""
    taken = {*inspect.signature(leading).parameters, *left_out}
    names = [name for kind in options.__mro__ for name in inspect.get_annotations(kind) if name in options.model_fields]
    return {name: options.model_fields[name] for name in names if name not in taken}


def verbs() -> list[Verb]:
    reading = options_of(InputOptions, tabulating.tabulate, ["path"])
    listed = [Verb("tabulate", tabulating.tabulate, reading, (), "Table", "tabulating.tabulate(**locals())")]
    for kind, step in STEPS.items():
        options = options_of(step.options, step.arguments, step.not_in_python)
        body = f"call({kind}_step.STEP, locals())"
        listed.append(Verb(kind, step.arguments, options, step.positional, step.result_class.__name__, body))
    return listed


def verbs_source() -> str:
    lines = [f'"""The steps as functions. {WRITTEN}"""', IMPORTS]
    lines += [
        "from hugetab.api import tabulating",
        "from hugetab.api.calling import call, spelling_checked",
        f"from hugetab.api.settings import {', '.join(options.__name__ for options in MAPPINGS)}",
        "from hugetab.tables.table import Table",
    ]
    for kind, step in STEPS.items():
        lines.append(f"from hugetab.steps import {kind} as {kind}_step")
        lines.append("from {} import {}".format(*step.result.split(":")))
    for verb in verbs():
        lines += ["@spelling_checked", f"def {verb.name}({', '.join(signature(verb))}) -> {verb.returns}:"]
        lines += [docstring(verb), f"    return {verb.body}"]
    return "\n".join(lines)


def settings_source() -> str:
    lines = [f'"""The options that are mappings. {WRITTEN}"""', IMPORTS]
    for options in MAPPINGS:
        lines.append(f"class {options.__name__}(TypedDict, total=False):")
        for name, field in options.model_fields.items():
            kind = accepted(field.rebuild_annotation())
            lines.append(f"    {name}: {f'Required[{kind}]' if field.is_required() else kind}")
            lines.append(f'    """{field.description}"""')
    return "\n".join(lines)
