"""What people call the variables and their levels. A result is relabelled whole, just before it is shown."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import pandas as pd

from hugetab.bayes.result import Posterior
from hugetab.collapsing.result import Collapse
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.result import Fit
from hugetab.models.design import basis_of
from hugetab.models.structured_coding import coding_of
from hugetab.options import TableOptions, VariableOptions
from hugetab.plain import Json
from hugetab.reading.source import Source
from hugetab.results import Result
from hugetab.tables.domain import Domain
from hugetab.tables.matching import canonical

Made = TypeVar("Made", bound=Result)
NAME_COLUMNS = ("from", "to", "variable", "item", "latent")
LEVEL_COLUMNS = ("level", "merged_level", "first", "second")  # of the variable that the row names
NAME_KEYS = ("edges", "model", "of", "given", "keys", "by")


def _distinct(called: Mapping[str, str]) -> dict[str, str]:
    """Two things with one label keep their codes beside it."""
    uses = Counter(called.values())
    return {code: text if uses[text] == 1 or text == code else f"{text} ({code})" for code, text in called.items()}


@dataclass(frozen=True)
class Labels:
    names: Mapping[str, str]
    levels: Mapping[str, Mapping[str, str]]  # for a variable, by the canonical form of a level

    def name(self, name: Json) -> Json:
        """Of a variable, or of each in nested lists."""
        return [self.name(one) for one in name] if isinstance(name, list) else self.names.get(name, name)

    def level(self, name: str, level: Json) -> Json:
        return self.levels.get(name, {}).get(canonical(level), level) if isinstance(level, str) else level

    def all_levels(self, name: str, levels: Sequence[str]) -> tuple[str, ...]:
        return tuple(_distinct({level: self.level(name, level) for level in levels}).values())

    def are_codes(self, name: str, levels: Sequence[str]) -> bool:
        """Whether most of the levels are shown as whole numbers."""
        return 2 * sum(label.isdecimal() for label in self.all_levels(name, levels)) > len(levels)

    def after(self, collapse: Collapse) -> "Labels":
        """With labels for the levels that it made."""
        levels = {name: dict(called) for name, called in self.levels.items()}
        for (name, merged), parts in collapse.recoding.groupby(["variable", "merged_level"], sort=False)["level"]:
            if name in levels and len(parts) > 1:
                levels[name].setdefault(canonical(merged), " + ".join(self.level(name, part) for part in parts))
        return replace(self, levels=levels)

    def domain(self, domain: Domain) -> Domain:
        variables = [
            replace(v, name=self.name(v.name), levels=self.all_levels(v.name, v.levels)) for v in domain.variables
        ]
        return replace(domain, variables=tuple(variables))

    def _frame(self, frame: pd.DataFrame, variables: Sequence[str]) -> pd.DataFrame:
        """A frame of cells has a column for each of the `variables`; any other names them in its rows."""
        if variables:
            named = {name: [self.level(name, x) for x in frame[name]] for name in variables if name in frame}
            headings = {name: self.name(name) for name in named if self.name(name) != name}
            headings = {name: f"{text} ({name})" if text in frame else text for name, text in headings.items()}
            return frame.assign(**named).rename(columns=headings)
        columns: dict[str, list[Json]] = {}
        for owner in (key for key in ("variable", "item") if key in frame):
            columns |= {key: list(map(self.level, frame[owner], frame[key])) for key in LEVEL_COLUMNS if key in frame}
        texts = [key for key in NAME_COLUMNS if key in frame and frame[key].dtype.kind not in "fiub"]
        return frame.assign(**columns | {key: list(map(self.name, frame[key])) for key in texts})

    def _terms(self, fitted: Fitted, frames: dict[str, pd.DataFrame]) -> None:
        if len(frame := frames.get("coefficients", ())):
            coding = coding_of(fitted.options.coding, fitted.domain.shape, fitted.model, basis_of(fitted.one_way))
            frames["coefficients"] = frame.assign(term=coding.names(self.domain(fitted.domain))[coding.listed])

    def apply(self, result: Made) -> Made:
        if not (self.names or self.levels):
            return result
        summary = {key: self.name(value) if key in NAME_KEYS else value for key, value in result.summary.items()}
        of_cells = {"residuals": [v.name for v in result.nodes]} if isinstance(result, Fit) else {}
        if result.kind == "estimate":
            of_cells = dict.fromkeys(result.frames, result.summary["given"] + result.summary["of"])
        if "margins" in result.frames:
            of_cells["margins"] = list(result.frames["margins"])
        frames = {
            key: frame if key == "precision" else self._frame(frame, of_cells.get(key, ()))
            for key, frame in result.frames.items()
        }
        changes: dict[str, Json] = {"summary": summary, "frames": frames}
        if isinstance(result, Fit):
            self._terms(result.fitted, frames)
            changes["fitted"] = replace(result.fitted, domain=self.domain(result.fitted.domain))
        elif isinstance(result, Posterior):
            self._terms(result.fit.fitted, frames)
        return replace(result, **changes)


def labels_of(source: Source, options: TableOptions, numeric: Iterable[str] = ()) -> Labels:
    """The analysis file's, and otherwise those of the data or its codebook. `numeric` are further columns."""
    names, levels = dict[str, str](), {}
    for name, variable in (dict.fromkeys(numeric, VariableOptions()) | (options.variables or {})).items():
        column = source.find(name) or name
        names[name] = " ".join((variable.label or source.titles.get(column, "")).split()) or name
        is_coded = not (options.input.value_labels or variable.bins or variable.recode)
        given = {**(source.value_labels.get(column, {}) if is_coded else {}), **variable.labels}
        levels[name] = _distinct({canonical(code): text for code, text in given.items() if text.strip()})
    return Labels(
        {name: text for name, text in _distinct(names).items() if text != name},
        {name: called for name, called in levels.items() if called},
    )
