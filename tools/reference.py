"""Writes all that comes from the records: the public functions, and the reference pages of options and notices."""

import importlib
import subprocess
import sys
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel

import hugetab
import verbs
from hugetab import notices, options
from hugetab.controls.options import MarginOptions
from hugetab.fitting.options import EngineOptions, Nugget, Zeros
from hugetab.results import Key
from hugetab.steps.catalogue import STEPS
from hugetab_flows import analysis

ROOT = Path(__file__).resolve().parent.parent
SECTIONS: list[tuple[str, type[BaseModel], type[BaseModel] | None]] = [
    ("The top level", analysis.Settings, None),
    ("`input`", options.InputOptions, None),
    ("`input.wide`", options.Wide, None),
    ("A variable", options.VariableOptions, None),
    ("Every step", options.StepOptions, None),
    ("`fit` and `search`", EngineOptions, options.StepOptions),
    ("`zeros`", Zeros, None),
    ("A nugget", Nugget, None),
    *(
        (f"`{kind}`", step.options, EngineOptions if issubclass(step.options, EngineOptions) else options.StepOptions)
        for kind, step in STEPS.items()
    ),
    ("A margin", MarginOptions, options.InputOptions),
    ("`cluster`", analysis.Cluster, None),
    ("`cluster.tls`", analysis.Tls, None),
    ("`schedule`", analysis.Schedule, None),
    ("`report`", analysis.Report, None),
]
# The public attributes of each class, beyond its keys.
FURTHER = {
    "Table": [
        "rows",
        "total",
        "occupied",
        "log10_cells",
        "levels",
        "summary",
        "population",
        "margin",
        "to_pandas",
        "failures",
    ],
    "Result": ["summary", "frames", "datasets", "notices", "warnings", "table"],
    "Fit": ["covariance", "independent", "margin"],
    "Posterior": ["samples"],
    "Imputation": ["completed"],
    "Dataset": ["to_pandas", "write"],
    "Notice": ["code", "severity", "message", "fields"],
}


def options_page() -> str:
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


def notices_page() -> str:
    for catalogue in (ROOT / "pipeline").glob("hugetab/*/notices.py"):
        importlib.import_module(f"hugetab.{catalogue.parent.name}.notices")
    lines = [
        "# Notices",
        "",
        "`make reference` writes this page from the code. [Results](results.md#notices) says where notices are found.",
        "",
        "| code | severity | fields |",
        "|---|---|---|",
    ]
    for code, (severity, fields) in sorted(notices.KINDS.items()):
        lines.append(f"| `{code}` | {severity} | {', '.join(f'`{name}`' for name in fields)} |")
    return "\n".join(lines) + "\n"


def api_page() -> str:
    lines = [
        "# API reference",
        "",
        "The built site fills this page from the docstrings. See also [the Python API](python.md).",
    ]
    for title, is_kind in (("Functions", str.islower), ("Classes", lambda name: name[0].isupper())):
        lines += ["", f"## {title}"]
        for name in filter(is_kind, hugetab.__all__):
            lines += ["", f"::: hugetab.{name}"]
            if title == "Classes":
                kind = getattr(hugetab, name)
                keys = [key for key, value in vars(kind).items() if isinstance(value, Key)]
                listed = f"[{', '.join(keys + FURTHER.get(name, []))}]"
                lines += [
                    f"    options: {{members: {listed}, show_if_no_docstring: true, show_attribute_values: false}}"
                ]
    return "\n".join(lines) + "\n"


def tidied(path: str, source: str) -> str:
    for command in (["check", "--fix-only", "--select", "I,F401"], ["format"]):
        ruff = [sys.executable, "-m", "ruff", *command, "--quiet", "--stdin-filename", path]
        source = subprocess.run(ruff, input=source, capture_output=True, encoding="utf-8", check=True, cwd=ROOT).stdout
    return source


def functions() -> dict[str, str]:
    sources = {
        "pipeline/hugetab/api/verbs.py": verbs.verbs_source(),
        "pipeline/hugetab/api/settings.py": verbs.settings_source(),
    }
    return {path: tidied(path, source) for path, source in sources.items()}


def written() -> dict[str, str]:
    """By path."""
    pages = {"docs/options.md": options_page(), "docs/notices.md": notices_page(), "docs/api.md": api_page()}
    return functions() | pages


if __name__ == "__main__":
    for texts in (functions, written):  # the page of the API imports the functions, which a new step lacks till then
        for path, text in texts().items():
            (ROOT / path).write_text(text, encoding="utf-8")
