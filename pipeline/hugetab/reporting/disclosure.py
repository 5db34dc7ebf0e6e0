"""`min_count`: the tables of records behind each part of a page, and what is left of that part once they are safe."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from hugetab.collapsing.result import Collapse
from hugetab.fitting.result import Fit
from hugetab.groups.result import LEVEL, Differences
from hugetab.imputation.result import Imputation
from hugetab.kernels import Array
from hugetab.plain import Json
from hugetab.queries.results import Estimate
from hugetab.reporting import jobs, known_margins
from hugetab.reporting.contrasts import Contrast
from hugetab.reporting.pairs import Pair
from hugetab.reporting.suppression import Axis, Counts, Level, Suppression, Wanted
from hugetab.reporting.tables import WORST_CELLS, worst_cells
from hugetab.results import Result
from hugetab.tables.columns import free_name
from hugetab.tables.domain import MISSING, Domain

MOST_CELLS = 10_000  # of a table with all its margins; a larger one is withheld whole
MOST_MULTIWAY_CELLS = 3_000  # the same for one whose equations are dense, and take cubic time
COUNTS_OF_RECORDS = ("no_answer", "impossible", "sample_uniques")  # keys of a summary
COUNTS_OF_SMALL_CELLS = ["cells_of_1", "cells_of_2"]
COUNTED = re.compile(
    r"(?<![\w.,])(?<!under )(?<!the )(?<!last )(?P<number>\d[\d,]*)(?P<of> of [\d,]+)?"
    r"(?= (rows?|records?|units?|values?|households?|unique records?|are unique|that it gives)\b)"
)


class CheckedPair(NamedTuple):
    pair: Pair
    is_shown: Array  # for each cell of its table
    has_total: Sequence[Array]  # for each level of each end
    contrasts: Sequence[Contrast]  # that give nothing away
    shows_records: bool


class Listed(NamedTuple):
    """The table that a frame lists, and the cell of each of its rows."""

    counts: Counts
    places: tuple[Array, ...]


class EstimateRows(NamedTuple):
    """Which rows may show each kind of figure."""

    direct: Array
    modelled: Array


def figure(result: Estimate, name: str) -> pd.Series | None:
    """A column of the probabilities, which has another name if a variable has taken its own."""
    return result.probabilities.get(free_name(name, result.given + result.of))


def _subsets(axes: int) -> Iterator[tuple[int, ...]]:
    return (kept for size in range(axes + 1) for kept in combinations(range(axes), size))


class Disclosure:
    """Decided once for a page, from its results before they are relabelled."""

    def __init__(self, chapters: Sequence[tuple[Result, Sequence[Pair]]], table: Mapping[str, Json] | None, least: int):
        self.least = least
        self.merged: dict[tuple[str, str], Level] = {}
        self.revealing: set[int] = set()  # totals from which the page's other numbers would leave a small count
        if table and any(0 < rows < least for rows in table["left_out"].values()):
            self.revealing.add(table["rows"])
        # With item non-response, two tables' totals differ by a count of gaps.
        self.with_gaps = {name for name in table["missing"] if MISSING not in table["levels"][name]} if table else set()
        for result, _ in chapters:
            self._note(result)
        wanted = (one for result, pairs in chapters for one in self._wanted(result, pairs))
        self.suppression = Suppression(wanted, least)

    def _note(self, result: Result) -> None:
        if isinstance(result, Collapse):
            for (name, merged), parts in result.recoding.groupby(["variable", "merged_level"], sort=False)["level"]:
                self.merged[name, merged] = self._level(name, parts)
        elif isinstance(result, Imputation) and any(0 < number < self.least for number in result.imputed.values()):
            self.revealing.add(round(sum(result.imputed.values())))
        elif isinstance(result, Fit):
            self.with_gaps.update(v.name for v in result.nodes if v.coarse and not v.latent)

    def _level(self, name: str, labels: Iterable[str]) -> Level:
        return Level().union(*(self.merged.get((name, label), [label]) for label in labels))

    # The tables behind each result

    def _of_pair(self, domain: Domain, pair: Pair) -> Counts:
        records, axes = np.array(pair.records), []
        for v, codes, size in zip(pair.edge, pair.levels, records.shape, strict=True):
            name, labels = domain.names[v], domain[v].levels
            named = [labels[code] for code in codes]
            levels = [*(self._level(name, [label]) for label in named), self._level(name, set(labels) - set(named))]
            axes.append(Axis(name, tuple(levels[:size])))
        return Counts(tuple(axes), records)

    def _listed(self, names: Sequence[str], labels: pd.DataFrame, records: pd.Series) -> Listed | None:
        """`labels` has a column for each name. None if the table is too large."""
        places, levels = zip(*(pd.factorize(labels.iloc[:, k]) for k in range(len(names))), strict=True)
        is_multiway = len(levels) > 4 or sum(len(own) > 2 for own in levels) > 2
        if math.prod(len(own) + 1 for own in levels) > (MOST_MULTIWAY_CELLS if is_multiway else MOST_CELLS):
            return None
        table = np.zeros([len(own) for own in levels])
        table[places] = records
        axes = (Axis(name, tuple(self._level(name, [x]) for x in own)) for name, own in zip(names, levels, strict=True))
        return Listed(Counts(tuple(axes), table), places)

    def _of_estimate(self, result: Estimate) -> Listed | None:
        records = figure(result, "records")
        if records is None or records.isna().any():
            records = result.probabilities.iloc[:, -1]  # the fitted counts
        return self._listed(result.given + result.of, result.probabilities, records.fillna(0))

    def _of_residuals(self, fit: Fit) -> Listed | None:
        """Only of a whole table of records, most of whose cells are large."""
        residuals, domain = fit.frames.get("residuals", ()), fit.fitted.domain
        if len(residuals) != domain.cells or not domain.complete or domain.has_latent or "design_effect" in fit.summary:
            return None
        observed = residuals.iloc[:, len(domain)]
        is_worth_it = len(worst_cells(fit)) and observed.median() >= self.least
        return self._listed(domain.names, residuals, observed) if is_worth_it else None

    def _worst_large_cells(self, fit: Fit) -> pd.Index:
        worst = worst_cells(fit)
        return worst.index[worst.iloc[:, len(fit.nodes)] >= self.least][:WORST_CELLS]

    def _of_differences(self, result: Differences) -> Iterator[tuple[pd.Index, Listed]]:
        tests, tables = result.differences, result.tables
        for term, *names in tests.loc[tests["p_adjusted"] < LEVEL, ["term", "from", "to"]].head(jobs.TERMS).to_numpy():
            cells, names = tables[tables["term"] == term], list(filter(None, names))
            labels = cells[[*["first_level", "second_level"][: len(names)], "group"]]
            if len(cells) and (listed := self._listed([*names, result.by], labels, cells["records"])):
                yield cells.index, listed

    def _of_imputation(self, result: Imputation) -> Iterator[tuple[pd.Index, Listed]]:
        for name, rows in result.shares.groupby("variable", sort=False) if "shares" in result.frames else ():
            if listed := self._listed([name], rows[["level"]], rows["records_given"]):
                yield rows.index, listed

    def _wanted(self, result: Result, pairs: Sequence[Pair]) -> Iterator[Wanted]:
        if isinstance(result, Fit):
            yield from (Wanted(self._of_pair(result.fitted.domain, pair)) for pair in pairs)
            if listed := self._of_residuals(result):
                is_worst = np.zeros(listed.counts.records.shape, bool)
                is_worst[listed.places] = result.residuals.index.isin(self._worst_large_cells(result))
                yield Wanted(listed.counts, is_worst)
        elif isinstance(result, Estimate) and (listed := self._of_estimate(result)):
            axes = len(listed.places)
            # A model's figures carry its margins, whichever those are.
            is_direct = result.summary.get("method") == "direct"
            margins = [range(len(result.given)), range(axes)] if is_direct else _subsets(axes)
            yield from (Wanted(listed.counts.margin(kept)) for kept in margins)
        elif isinstance(result, Differences):
            yield from (Wanted(listed.counts) for _, listed in self._of_differences(result))
        elif isinstance(result, Imputation):
            yield from (Wanted(listed.counts) for _, listed in self._of_imputation(result))

    # What may be shown

    def _allows(self, counts: Counts, pair: Pair, contrast: Contrast) -> bool:
        """Whether the four cells that it compares follow from what is shown."""
        sides = []
        for codes, size, level, left_out in zip(
            pair.levels, counts.records.shape, contrast.levels, contrast.left_out, strict=True
        ):
            if level not in codes or not set(left_out) <= set(codes):
                return False
            listed = np.array([*codes, -1][:size])
            sides.append([listed == level, ~np.isin(listed, [level, *left_out])])
        return all(self.suppression.allows_sum(counts, np.outer(a, b)) for a in sides[0] for b in sides[1])

    def pair(self, domain: Domain, pair: Pair) -> CheckedPair:
        counts, shown = self._of_pair(domain, pair), self.suppression.shown
        safe = [contrast for contrast in pair.contrasts if not self.least or self._allows(counts, pair, contrast)]
        has_total = [shown(counts.margin([end])) for end in (0, 1)]
        return CheckedPair(pair, shown(counts), has_total, safe, self.shows_totals(counts.names))

    def shows_totals(self, names: Iterable[str]) -> bool:
        """Whether a table of these variables may give numbers of records beside its shares."""
        return not self.least or self.with_gaps.isdisjoint(names)

    def shows_level(self, name: str, label: str, records: float) -> bool:
        counts = Counts((Axis(name, (self._level(name, [label]),)),), np.array([records]))
        return bool(self.suppression.shown(counts)[0])

    def estimate(self, result: Estimate) -> EstimateRows | None:
        """None if it is too large to be made safe."""
        if not self.least:
            return EstimateRows(*np.ones((2, len(result.probabilities)), bool))
        if not (listed := self._of_estimate(result)):
            return None
        counts, places = listed
        direct = self.suppression.shown(counts) & self.suppression.shown_totals(counts, range(len(result.given)))
        if result.summary.get("method") == "direct":
            return EstimateRows(direct[places], direct[places])
        margins = [self.suppression.shown_totals(counts, kept) for kept in _subsets(len(places))]
        return EstimateRows(direct[places], np.all(margins, axis=0)[places])

    def _residuals(self, fit: Fit) -> pd.DataFrame:
        listed = self._of_residuals(fit)
        if listed is None:
            return fit.residuals.iloc[:0]
        is_shown = pd.Series(self.suppression.shown(listed.counts)[listed.places], fit.residuals.index)
        if is_shown.all():
            return fit.residuals
        rows = fit.residuals.loc[[row for row in self._worst_large_cells(fit) if is_shown[row]]]
        observed, fitted = (rows.iloc[:, len(fit.nodes) + k] for k in (0, 1))
        # A fitted count is made of margins, which may be hidden.
        side = {free_name("the model expects", fit.fitted.domain.names): np.where(observed > fitted, "fewer", "more")}
        return rows.iloc[:, : len(fit.nodes) + 1].assign(**side)

    def _marked(self, records: pd.Series, tables: Iterable[tuple[pd.Index, Listed]]) -> pd.Series:
        """With a small count in place of each that is to be hidden, since the jobs' tables leave those out."""
        marked = pd.Series(self.least / 2, records.index)
        for rows, (counts, places) in tables:
            totals = self.suppression.shown_totals(counts, range(1, len(places))[-1:])
            is_shown = (self.suppression.shown(counts) & totals)[places] | (counts.records[places] == 0)
            marked[rows[is_shown]] = records[rows[is_shown]]
        return marked

    def _margins(self, margins: pd.DataFrame) -> pd.DataFrame:
        """A small control hides the figures of its whole margin, whose total another margin may give."""
        figures = margins.columns[-len(known_margins.FIGURES) :]
        sizes = margins[[figures[known_margins.FIGURES.index(key)] for key in ("target", "after")]].abs()
        is_small = ((sizes > 0) & (sizes < self.least)).any(axis=1).groupby(margins.iloc[:, 0]).transform("any")
        censored = known_margins.censored(margins, self.least)
        return censored.assign(**{name: censored[name].mask(is_small) for name in figures[:-1]})

    def censor(self, result: Result) -> Result:
        if not self.least:
            return result
        frames = dict(result.frames)
        summary = {key: value for key, value in result.summary.items() if key not in COUNTS_OF_SMALL_CELLS}
        summary |= {key: f"under {self.least}" for key in COUNTS_OF_RECORDS if 0 < (summary.get(key) or 0) < self.least}
        if "margins" in frames:
            frames["margins"] = self._margins(frames["margins"])
        if isinstance(result, Fit):
            if "residuals" in frames:
                frames["residuals"] = self._residuals(result)
            # A coefficient's standard error is, near enough, a function of its rarest cell's count.
            # And an empty block is a count of 0.
            for name in {"coefficients", "logistic", "empty_blocks"} & set(frames):
                frames[name] = frames[name].iloc[:0]
        elif isinstance(result, Estimate):
            frames = {"probabilities": result.probabilities}
        elif isinstance(result, Differences):
            frames["tables"] = result.tables.assign(
                records=self._marked(result.tables["records"], self._of_differences(result))
            )
        elif isinstance(result, Imputation) and "shares" in frames:
            frames["shares"] = result.shares.assign(
                records_given=self._marked(result.shares["records_given"], self._of_imputation(result))
            )
        elif isinstance(result, Collapse):
            frames["path"] = frames["path"].drop(columns=COUNTS_OF_SMALL_CELLS)
        elif result.kind == "risk":
            bands = frames["bands"]
            frames["bands"] = bands[:0] if bands["sample_uniques"].between(1, self.least - 1).any() else bands
        elif result.kind == "posterior":
            frames.pop("probabilities", None)
        return replace(result, summary=summary, frames=frames)

    def sentence(self, text: str) -> str:
        """Of a step or a notice, without its small counts of records."""

        def masked(match: re.Match[str]) -> str:
            number = int(match["number"].replace(",", ""))
            words = "some" if number in self.revealing else f"fewer than {self.least}"
            if number not in self.revealing and not 0 < number < self.least:
                return match[0]
            return words.capitalize() if text[: match.start()][-2:] in ("", ". ") else words

        return COUNTED.sub(masked, re.sub(r" Cells that hold 1 or 2 [^.]*\.", "", text)) if self.least else text
