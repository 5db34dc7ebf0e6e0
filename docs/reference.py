"""Prints options.md from the options' own declarations."""

from typing import Literal, get_args, get_origin

from pydantic import BaseModel

from hugetab import options
from hugetab_flows import analysis

SECTIONS: list[tuple[str, type[BaseModel], type[BaseModel] | None]] = [
    ("The top level", analysis.Settings, None),
    ("`input`", options.InputOptions, None),
    ("A variable", options.VariableOptions, None),
    ("Every step", options.StepOptions, None),
    ("`fit` and `search`", options.EngineOptions, options.StepOptions),
    ("`zeros`", options.Zeros, None),
    ("A nugget", options.Nugget, None),
    *((f"`{kind}`", own, options.EngineOptions) for kind, own in options.STEP_OPTIONS.items()),
    ("`cluster`", analysis.Cluster, None),
    ("`cluster.tls`", analysis.Tls, None),
    ("`schedule`", analysis.Schedule, None),
    ("`report`", analysis.Report, None),
]


def reference() -> str:
    lines = [
        "# Options",
        "",
        "`make reference` writes this page from the code. [The analysis file](analysis-file.md) has the rules.",
    ]
    for title, own, shared in SECTIONS:
        lines += ["", f"## {title}", "", "| key | default | meaning |", "|---|---|---|"]
        for name, field in own.model_fields.items():
            if shared and name in shared.model_fields:
                continue
            kinds = [field.annotation, *get_args(field.annotation)]
            choices = [f"`{choice}`" for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
            plain = isinstance(field.default, str | int | float)
            default = (
                "required"
                if field.is_required()
                else f"`{str(field.default).lower() if isinstance(field.default, bool) else field.default}`"
                if plain
                else ""
            )
            meaning = str(field.description).replace("|", "\\|") + (f" One of {', '.join(choices)}." if choices else "")
            lines.append(f"| `{name}` | {default} | {meaning} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
