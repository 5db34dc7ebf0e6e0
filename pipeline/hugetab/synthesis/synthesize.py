"""Synthetic rows from a fit: wholly new, or drawn around answers that are given."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference import draws
from hugetab.fitting.result import Fit
from hugetab.kernels import Array
from hugetab.models.factor import Factor
from hugetab.models.inference import FEWEST_CHAINS
from hugetab.notices import Notice
from hugetab.plain import Json
from hugetab.synthesis import balancing, fidelity, notices, ties
from hugetab.synthesis.result import Synthesis
from hugetab.tables.cells import COUNT, Cells
from hugetab.tables.columns import free_name, labelled
from hugetab.tables.dataset import Dataset
from hugetab.tables.domain import Domain, with_gaps
from hugetab.tables.rows import Rows, Submit
from hugetab.tables.sampling import generator
from hugetab.tables.template import Template

PART_CODES = 1 << 23
PILOT_ROWS = 2000
MOST_BROKEN = 0.02  # of a model's draws; to force a tie on more would distort its margins
PILOT = 1 << 43  # a stream of random numbers


class Held(NamedTuple):
    """Rows whose answers are to stay."""

    submit: Submit
    template: Template
    columns: Sequence[str]  # without that of the counts
    weight: str | None  # the column of the fit's weights, if they have it


@dataclass(frozen=True)
class _Part:
    rows: pa.Table
    codes: Array
    counts: Array | None = None  # of rows that are given, and not yet drawn
    broken: int = 0  # rows that break a tie
    weights: Array | None = None  # of rows that are given

    @property
    def nbytes(self) -> int:
        return int(self.rows.nbytes) + self.codes.nbytes

    def __sizeof__(self) -> int:
        return self.nbytes


class _Rules(NamedTuple):
    """What is done to the model's draws."""

    ties: Sequence[Factor] = ()
    is_balanced: bool = False

    @property
    def surplus(self) -> int:
        """The draws for one row."""
        return balancing.SURPLUS if self.is_balanced else 1

    def part_rows(self, domain: Domain) -> int:
        return max(PART_CODES // (len(domain) * self.surplus), 1)

    def applied(
        self, domain: Domain, codes: Array, redraw: Callable[[Array], Array], rng: np.random.Generator
    ) -> tuple[Array, int]:
        """The rows' codes, and how many of them break a tie all the same."""
        ties.mend(domain.shape, self.ties, codes, redraw)
        codes = balancing.balanced(domain, codes, rng) if self.is_balanced else codes
        return codes, int(ties.breaks(domain.shape, self.ties, codes).sum())


def _draw(fitted: Fitted, rules: _Rules, rows: int, seeds: tuple[int, ...]) -> _Part:
    inference, rng = fitted.inference(seeds[0]), generator(*seeds)
    codes = inference.simulate(rows * rules.surplus, rng)
    codes, broken = rules.applied(fitted.domain, codes, lambda again: inference.simulate(len(again), rng), rng)
    return _Part(pa.table(labelled(fitted.domain, codes)), codes, broken=broken)


def _read(model: draws.GivenAnswers, weight: str | None, number: int, batches: Iterator[Rows]) -> _Part | None:
    tables, codes, counts, weights = [], [], [], []
    for rows in batches:
        units = rows.values[:, COUNT]
        if len(odd := np.flatnonzero(units % 1)):
            raise rows.fault(int(odd[0]), f"{units[odd[0]]:g} is no whole number of rows. Round the counts of `given`.")
        wanted = np.flatnonzero(units)
        logs = model.log_probability(np.ascontiguousarray(rows.codes[:, wanted]), generator(model.seed, PILOT, number))
        if len(impossible := wanted[~np.isfinite(logs)]):
            cure = "Fit with smooth: auto, or check structural_zeros."
            raise rows.fault(int(impossible[0]), f"the fit gives these answers no chance. {cure}")
        tables.append(rows.table.drop_columns([rows.count] if rows.count else []))
        codes.append(rows.codes)
        counts.append(units.astype(np.int64))
        weights.append(rows.numbers(weight) if weight and rows.numbers else np.ones(len(units)))
    if not tables:
        return None
    table = pa.concat_tables(tables, promote_options="permissive")
    return _Part(table, np.hstack(codes), np.concatenate(counts), weights=np.concatenate(weights))


def _units(part: _Part | None) -> int:
    return 0 if part is None or part.counts is None else int(part.counts.sum())


def _complete(
    model: draws.GivenAnswers, rules: _Rules, derived: frozenset[str], units: range, number: int, given: _Part
) -> _Part:
    """Some of the units that the given rows stand for."""
    domain, rng = model.fitted.domain, generator(model.seed, number, units.start)
    assert given.counts is not None and given.weights is not None
    origin = np.searchsorted(np.cumsum(given.counts), np.arange(units.start, units.stop), side="right")
    answers = np.ascontiguousarray(given.codes[:, np.repeat(origin, rules.surplus)])
    codes = model.complete(answers.copy(), rng)[0]
    codes, broken = rules.applied(domain, codes, lambda again: model.complete(answers[:, again].copy(), rng)[0], rng)
    table = given.rows.take(origin)
    columns = dict(zip(table.column_names, table.columns, strict=True))
    for name, column in labelled(domain, codes).items():
        if name in derived and name in columns:
            columns[free_name(f"{name}_original", columns)] = columns[name]
        columns[name] = column
    return _Part(pa.table(columns), codes, broken=broken, weights=given.weights[origin])


def _around(held: Held, fitted: Fitted, rules: _Rules, derived: frozenset[str], seed: int) -> list[tasks.Handle[_Part]]:
    model, size = draws.GivenAnswers(fitted, with_gaps(fitted.domain), seed), rules.part_rows(fitted.domain)
    read = held.submit(partial(_read, model, held.weight))
    sizes = tasks.gather([tasks.submit(_units, part) for part in read])
    if not sum(sizes):
        raise InputError("synthesize: `given` has no rows, or only counts of 0. Check the file.")
    return [
        tasks.submit(partial(_complete, model, rules, derived, range(first, min(first + size, units)), number), part)
        for number, (part, units) in enumerate(zip(read, sizes, strict=True))
        for first in range(0, units, size)
    ]


def _enforceable(fitted: Fitted, found: Sequence[Factor], seed: int, doubts: list[Notice]) -> list[Factor]:
    """A tie between two variables that the model does not link is kept only if the model nearly holds it anyway."""
    unlinked = [tie for tie in found if tie.scope not in fitted.model.edges]
    if not unlinked:
        return list(found)
    codes = tasks.run([partial(_draw, fitted, _Rules(), PILOT_ROWS, (seed, PILOT))])[0].codes
    lacking = [tie.scope for tie in unlinked if ties.breaks(fitted.domain.shape, [tie], codes).mean() > MOST_BROKEN]
    if lacking:
        doubts.append(notices.ties_not_in_model([" and ".join(fitted.domain.named(pair)) for pair in lacking]))
    return [tie for tie in found if tie.scope not in lacking]


def _account(shape: tuple[int, ...], part: _Part) -> tuple[int, int, tuple[Array, ...]]:
    one_way = tuple(np.bincount(row, minlength=levels) for row, levels in zip(part.codes, shape, strict=True))
    return len(part.rows), part.broken, one_way


def _rows(part: _Part) -> pa.Table:
    return part.rows


def _cells(domain: Domain, part: _Part) -> Cells:
    # A row without a weight counts for nothing in the tables, and still copies a record.
    weights = np.ones(len(part.rows)) if part.weights is None else np.fmax(part.weights, np.finfo(float).tiny)
    return fidelity.as_column(domain, part.codes, {fidelity.SYNTHETIC: weights})


def _template(fit: Fit, held: Held | None, derived: frozenset[str]) -> Template:
    """The variables have the labels of the fit's source. All else is as in any rows that were given."""
    fitted, domain = fit.reading.template if fit.reading else Template(), fit.fitted.domain
    template = held.template if held else Template()
    return template.after_labelling(domain.names, derived, fitted).with_levels(domain)


def synthesize(
    fit: Fit,
    fitted: Fitted,
    rows: int | Held,
    holdout: Submit | None,
    seed: int,
    doubts: Sequence[Notice],
    *,
    is_balanced: bool,
) -> Synthesis:
    """`fitted` is the fit's estimate, or a draw from its posterior. `rows` is their number, or the answers given."""
    domain, doubts, held = fitted.domain, list(doubts), rows if isinstance(rows, Held) else None
    data = fit.data("synthesize with `holdout`") if fit.table or holdout else None
    derived = fit.reading.derived.intersection(domain.names) if fit.reading else frozenset[str]()
    kept = _enforceable(fitted, ties.ruled_out(fit, data), seed, doubts)
    rules = _Rules(kept, is_balanced)
    summary: dict[str, Json] = {"sampler": "Gibbs" if fitted.is_tangled else "exact", "ties_kept": len(kept)}
    if isinstance(rows, Held):
        parts = _around(rows, fitted, rules, derived, seed)
        summary["given"] = [name for name in domain.names if name in rows.columns]
        if others := [name for name in rows.columns if name not in domain.names]:
            doubts.append(notices.given_passed_on(others))
    else:
        size = rules.part_rows(domain)
        jobs = [partial(_draw, fitted, rules, min(size, rows - first), (seed, first)) for first in range(0, rows, size)]
        parts = list(map(tasks.submit, jobs))
    drawn, broken, one_way = tasks.total(tasks.submit(partial(_account, domain.shape), part) for part in parts)
    if broken:
        doubts.append(notices.rows_break_ties(broken))
    if fitted.is_tangled and not held:
        doubts += draws.gibbs_doubts(fitted, one_way, min(drawn, FEWEST_CHAINS))
        summary["largest_margin_error"] = max(draws.margin_gaps(fitted, one_way))
    frames = {}
    if data:
        cells = [tasks.submit(partial(_cells, domain), part) for part in parts]
        measures, frames["pair_distances"] = fidelity.judged(data, cells, holdout, doubts)
        summary |= measures
    else:
        doubts.append(notices.rows_not_judged())
    synthetic = Dataset([tasks.submit(_rows, part) for part in parts], _template(fit, held, derived))
    return Synthesis(
        summary={"rows": drawn} | summary, frames=frames, notices=tuple(doubts), datasets={"synthetic": synthetic}
    )
