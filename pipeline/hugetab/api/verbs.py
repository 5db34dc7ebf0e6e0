"""The steps as functions. `make reference` writes this file; do not edit it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

from hugetab.api import tabulating
from hugetab.api.calling import call, spelling_checked
from hugetab.api.settings import Nugget, VariableOptions, Wide, Zeros
from hugetab.api.types import Counts, Data, Label, Labels, Path
from hugetab.bayes.result import Posterior
from hugetab.collapsing.result import Collapse
from hugetab.continuous.result import Gaussian
from hugetab.controls.results import Calibration, Population
from hugetab.controls.update import Update
from hugetab.disclosure.result import Risk
from hugetab.fitting.result import Fit
from hugetab.groups.result import Differences
from hugetab.imputation.result import Imputation
from hugetab.queries.results import Comparison, Estimate, Prediction, Score
from hugetab.selection.result import Search
from hugetab.steps import calibrate as calibrate_step
from hugetab.steps import collapse as collapse_step
from hugetab.steps import compare as compare_step
from hugetab.steps import differences as differences_step
from hugetab.steps import estimate as estimate_step
from hugetab.steps import fit as fit_step
from hugetab.steps import gaussian as gaussian_step
from hugetab.steps import impute as impute_step
from hugetab.steps import populate as populate_step
from hugetab.steps import posterior as posterior_step
from hugetab.steps import predict as predict_step
from hugetab.steps import risk as risk_step
from hugetab.steps import score as score_step
from hugetab.steps import search as search_step
from hugetab.steps import synthesize as synthesize_step
from hugetab.steps import update as update_step
from hugetab.synthesis.result import Synthesis
from hugetab.tables.table import Table


@spelling_checked
def tabulate(
    data: Data | Counts,
    variables: Iterable[Label | Mapping[str, VariableOptions | None]]
    | Mapping[str, VariableOptions | None]
    | None = None,
    *,
    missing: Literal["level", "drop", "model"] | list[str] | tuple[str, ...] = "level",
    missing_labels: Sequence[Label] = (),
    structural_zeros: Sequence[Mapping[str, Labels | Mapping[str, float]]] = (),
    impossible: Literal["error", "drop", "blank"] = "error",
    count: Label | None = None,
    weight: Label | None = None,
    strata: Label | None = None,
    psu: Label | None = None,
    household: Label | None = None,
    replicates: Labels | None = None,
    replicate_type: Literal["sdr", "jk1", "jkn", "brr", "fay", "bootstrap"] | None = None,
    fay_rho: float | None = None,
    replicate_scale: float | Sequence[float] | None = None,
    fpc: Label | None = None,
    design_df: float | None = None,
    where: Mapping[str, Labels] | None = None,
    exclude: Mapping[str, Labels] | None = None,
    fill_down: Labels | None = None,
    wide: Wide | None = None,
    exact_labels: bool = False,
    format: Literal["delimited", "fixed", "parquet", "arrow", "spss", "stata", "sas", "excel", "px", "jsonstat"]
    | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    header_rows: int | None = None,
    table: int | None = None,
    description_rows: int | None = None,
    footer_rows: int | None = None,
    columns: Labels | None = None,
    blank_rows: Literal["skip", "keep"] | None = None,
    decimal: Literal[".", ","] | None = None,
    codebook: Path | None = None,
    positions: Mapping[str, Sequence[int]] | None = None,
    record_type: Label | None = None,
    sheet: Label | None = None,
    value_labels: bool = True,
) -> Table:
    """Count rows into a sparse table, whose cells stay on the workers.

    Parameters
    ----------
    data
        A file, folder, glob or fsspec URL, or a list of them; a pandas, Polars, Arrow or Dask frame; a pandas
        crosstab or grouped series; or an array of counts.
    variables
        Names, or names with their options. Default: every column that has no other role.
    missing
        What a gap becomes: the level ``(missing)``; a reason to drop the row; or something for EM to model.
    missing_labels
        Texts that mean missing, beside the empty field.
    structural_zeros
        Edit rules. Each forbids a block of cells, by levels or by a range: ``{"from": 15, "below": 65}``.
    impossible
        For a record that breaks one: stop; leave it out; or blank the fewest of its answers.
    count
        Column of frequencies, for grouped data.
    weight
        Column of survey weights. They are rescaled to a mean of 1.
    strata
        Column of sampling strata.
    psu
        Column of primary sampling units, numbered within strata or across.
    household
        Column that joins records into households, which then share a weight and are copied whole.
    replicates
        Replicate-weight columns, or a pattern such as `PWGTP?*`.
    replicate_type
        How the replicates were made, which sets their scale. Default: `sdr`, as in the ACS.
    fay_rho
        Fay's coefficient, for `replicate_type: fay`.
    replicate_scale
        Multiplier of each replicate's squared deviation, or a list of them. Default: the type's.
    fpc
        Column with each stratum's population of PSUs, or sampling fraction.
    design_df
        The design's degrees of freedom, if the agency states them.
    where
        Keep only rows whose column holds one of these labels.
    exclude
        Rows with any of these labels are totals, not records.
    fill_down
        Columns whose blanks repeat the label above.
    wide
        For a table with a column of counts for each level of one variable.
    exact_labels
        Keep apart labels that differ in case, padding, form or `.0`.
    format
        Default: from the file's name and first bytes.
    delimiter
        Default: guessed.
    encoding
        Default: from the byte-order mark, else UTF-8, else cp1252.
    skip
        Lines above the header. Default: guessed.
    header_rows
        Rows of headings. Default: guessed.
    table
        Of several tables in one file or sheet, the one to read. Default: all, if alike.
    description_rows
        Rows under the header that describe the columns. Default: guessed.
    footer_rows
        Rows of notes at the end, blank ones not counted. Default: guessed.
    columns
        Column names, for a file without a header.
    blank_rows
        Rows of empty fields: spacing, or records with no answer. Default: guessed.
    decimal
        Decimal mark; the other mark groups thousands.
    codebook
        A DDI file, a Stata dictionary, an SPSS set-up file, or a data dictionary in CSV or JSON.
    positions
        Fixed width: first and last position, from 1.
    record_type
        Hierarchical data: the records to count. Default: persons.
    sheet
        The sheet, or the data set of a SAS or JSON-stat file, if several.
    value_labels
        Use the value labels of SPSS, Stata and IPUMS files, not codes.

    Returns
    -------
    Table
        The occupied cells, the levels, and the account of the rows read.

    References
    ----------
    Vinciotti and Wit (2026), Loglinear modelling of huge contingency tables.

    Examples
    --------
    >>> import hugetab, pandas as pd
    >>> rows = pd.DataFrame({"age": [17, 30, 45, 70], "works": ["no", "yes", "yes", "no"]})
    >>> hugetab.tabulate(rows, {"age": {"bins": [18, 65]}, "works": None}).levels
    {'age': ['<18', '18-64', '65+'], 'works': ['no', 'yes']}
    """
    return tabulating.tabulate(**locals())


@spelling_checked
def fit(
    table: Table,
    model: str | Sequence[Labels],
    *,
    warm_start: Fit | Posterior | None = None,
    engine: Literal["auto", "exact", "irwls", "sampled", "pseudo"] = "auto",
    zeros: Zeros | None = None,
    likelihood: Literal["conditional", "poisson"] | None = None,
    coding: Literal["first", "sum"] = "first",
    smooth: Literal["auto"] | None = None,
    ridge: float = 0,
    flatten: float = 0,
    nuggets: Sequence[Nugget] | None = None,
    offset: Data | None = None,
    starts: int = 10,
    bootstrap: int = 0,
    name: Label | None = None,
    seed: int | None = None,
) -> Fit:
    """Fit a log-linear model by maximum likelihood.

    Parameters
    ----------
    table
        From `tabulate`, `collapse` or `impute`. Over imputed copies the fit is pooled.
    warm_start
        An earlier fit for EM to continue from.
    model
        A formula or a list of generators. Other variables are summed out.
    engine
        How to fit.
    zeros
        How the sampled engine draws empty cells.
    likelihood
        One of the paper's, on one sample. Default: the whole table's, estimated from the draws; `conditional` with
        uniform zeros.
    coding
        Against the first level, or summing to zero.
    smooth
        A normal prior for each term, its strength estimated from the data. Default: none.
    ridge
        Subtract ridge / 2 times the squared coefficients, bar the intercept.
    flatten
        Prior observations, spread evenly over the cells.
    nuggets
        Prior observations in blocks of cells.
    offset
        A file with some variables and an `offset` or `exposure` column. A frame may stand in for the files.
    starts
        Random starts of a model with latent variables.
    bootstrap
        Resamples: for a fit's standard errors, or for a search's edge stability.
    name
        In an analysis file, names the step and its folder. Default: its kind.
    seed
        Default: the analysis's seed; in Python, 0.

    Returns
    -------
    Fit
        The estimates, their errors, the test of fit, and the graph.

    References
    ----------
    Vinciotti and Wit (2026), Loglinear modelling of huge contingency tables.
    Schafer, Log-linear modeling with missing and coarsened values using the cvam package.

    Examples
    --------
    >>> import hugetab, numpy as np
    >>> counts = np.array([[[279, 2], [43, 3]], [[456, 44], [538, 911]]])  # the Dayton survey, from Agresti (2002)
    >>> table = hugetab.tabulate(counts, ["alcohol", "cigarette", "marijuana"])
    >>> fit = hugetab.fit(table, ".^2")
    >>> round(fit.deviance, 3), fit.df
    (0.374, 1)
    """
    return call(fit_step.STEP, locals())


@spelling_checked
def search(
    table: Table,
    *,
    method: Literal["stepwise", "lasso", "pseudo-lasso", "stochastic"] = "stepwise",
    models: Literal["graphical", "decomposable", "pairwise", "hierarchical"] | None = None,
    direction: Literal["both", "forward", "backward"] = "both",
    criterion: Literal["bic", "aic", "test", "gradient", "cv"] = "bic",
    alpha: float = 0.05,
    start: str | Sequence[Labels] = "auto",
    keep: Sequence[Sequence[Label]] | None = None,
    forbid: Sequence[Sequence[Label]] | None = None,
    batch: int | None = None,
    max_seconds: float | None = None,
    iterations: int = 2000,
    chains: int = 2,
    engine: Literal["auto", "exact", "irwls", "sampled", "pseudo"] = "auto",
    zeros: Zeros | None = None,
    likelihood: Literal["conditional", "poisson"] | None = None,
    coding: Literal["first", "sum"] = "first",
    smooth: Literal["auto"] | None = None,
    ridge: float = 0,
    flatten: float = 0,
    nuggets: Sequence[Nugget] | None = None,
    offset: Data | None = None,
    starts: int = 10,
    bootstrap: int = 0,
    name: Label | None = None,
    seed: int | None = None,
) -> Search:
    """Search for a model, and fit the one found.

    Parameters
    ----------
    table
        From `tabulate`, `collapse` or `impute`.
    method
        How to search.
    models
        Default: graphical in a small table, with any absent pair that clearly pays; hierarchical in a large one;
        pairwise for a lasso; decomposable with incomplete data.
    direction
        Add terms, drop them, or both.
    criterion
        `test` and `gradient` are for stepwise searches, `cv` for the pseudo-lasso.
    alpha
        Level of the tests.
    start
        `auto`, `independence`, `saturated` or a model.
    keep
        Edges that are always in the model.
    forbid
        Edges that never are.
    batch
        Most moves a round; 1 is the textbook search.
    max_seconds
        Stop in time to have fitted the best model so far by then. Replaces the work budget.
    iterations
        Stochastic search: jumps a chain, the first half discarded.
    chains
        Stochastic search: chains.
    engine
        How to fit.
    zeros
        How the sampled engine draws empty cells.
    likelihood
        One of the paper's, on one sample. Default: the whole table's, estimated from the draws; `conditional` with
        uniform zeros.
    coding
        Against the first level, or summing to zero.
    smooth
        A normal prior for each term, its strength estimated from the data. Default: none.
    ridge
        Subtract ridge / 2 times the squared coefficients, bar the intercept.
    flatten
        Prior observations, spread evenly over the cells.
    nuggets
        Prior observations in blocks of cells.
    offset
        A file with some variables and an `offset` or `exposure` column. A frame may stand in for the files.
    starts
        Random starts of a model with latent variables.
    bootstrap
        Resamples: for a fit's standard errors, or for a search's edge stability.
    name
        In an analysis file, names the step and its folder. Default: its kind.
    seed
        Default: the analysis's seed; in Python, 0.

    Returns
    -------
    Search
        The fit of the model chosen, the path that led to it, and why the search stopped.

    References
    ----------
    Gauraha (2016), Graphical log-linear models: fundamental concepts and applications.
    Vinciotti and Wit (2026), Loglinear modelling of huge contingency tables.

    Examples
    --------
    >>> import hugetab, numpy as np
    >>> counts = np.array([[[279, 2], [43, 3]], [[456, 44], [538, 911]]])  # the Dayton survey, from Agresti (2002)
    >>> table = hugetab.tabulate(counts, ["alcohol", "cigarette", "marijuana"])
    >>> search = hugetab.search(table, models="pairwise", criterion="bic")
    >>> len(search.edges), search.stopped_by
    (3, 'no move left')
    """
    return call(search_step.STEP, locals())


@spelling_checked
def collapse(
    table: Table,
    *,
    fit: Fit | Posterior | None = None,
    max_loss: float | None = None,
    max_cells: int | None = None,
    min_count: float | None = None,
    merges: int | None = None,
    fixed: Labels | None = None,
    apart: Mapping[str, Sequence[Label | Sequence[Label]]] | None = None,
    nested_in: Mapping[str, Label] | None = None,
    method: Literal["greedy", "exhaustive"] = "greedy",
    within: Literal["table", "neighbours"] = "table",
    name: Label | None = None,
    seed: int | None = None,
) -> Collapse:
    """Merge levels, a pair at a time, at the least loss of information for each degree of freedom.

    Parameters
    ----------
    table
        One with no gaps.
    fit
        Its graph gives the neighbours, for ``within="neighbours"``.
    max_loss
        Lose at most this share of the information.
    max_cells
        Stop once the table has no more cells than this.
    min_count
        Stop once every occupied cell holds this many units.
    merges
        Stop after this many merges.
    fixed
        Variables left alone.
    apart
        For a variable, levels no two of which may be joined, or several such lists.
    nested_in
        For a variable, another within whose levels alone its own may merge: `{county: state}`.
    method
        `exhaustive` tries every partition.
    within
        Score a variable on the whole table, or on its neighbours in a fit's graph.
    name
        In an analysis file, names the step and its folder. Default: its kind.
    seed
        Default: the analysis's seed; in Python, 0.

    Returns
    -------
    Collapse
        The merges, their losses, and the collapsed `table`. With no rule to stop it, that table is the one given.

    References
    ----------
    Jackson, Gray and Fienberg (2008), Sequential category aggregation and partitioning approaches for multi-way
    contingency tables based on survey and census data.

    Examples
    --------
    >>> import hugetab, numpy as np
    >>> table = hugetab.tabulate(np.array([[10, 30], [20, 60], [50, 5]]), ["age", "owner"])
    >>> hugetab.collapse(table, merges=1).groups["age"]
    [['0', '1'], ['2']]
    """
    return call(collapse_step.STEP, locals())


@spelling_checked
def compare(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit], *more: Fit | Sequence[Fit] | Mapping[str, Fit]
) -> Comparison:
    """Test each of some nested fits against the next, by the likelihood ratio.

    Parameters
    ----------
    fits, *more
        Fits to one table, smallest first. A mapping names them; the others are named by their place, as ``fit 2``.

    Returns
    -------
    Comparison
        The tests, and the analysis of deviance.

    References
    ----------
    Gauraha (2016), Graphical log-linear models: fundamental concepts and applications.
    Rao and Scott (1984) for surveys, and Chan and Meng (2022) for imputed copies.

    Examples
    --------
    >>> import hugetab, numpy as np
    >>> counts = np.array([[[279, 2], [43, 3]], [[456, 44], [538, 911]]])  # the Dayton survey, from Agresti (2002)
    >>> table = hugetab.tabulate(counts, ["alcohol", "cigarette", "marijuana"])
    >>> (test,) = hugetab.compare(hugetab.fit(table, "."), hugetab.fit(table, ".^2")).tests
    >>> round(test["change"], 1), test["df"]
    (1285.6, 3)
    """
    return call(compare_step.STEP, locals())


@spelling_checked
def differences(table: Table, by: Label, *, name: Label | None = None, seed: int | None = None) -> Differences:
    """Test each margin and each two-way association for a difference between groups, and rank them by its size.

    Parameters
    ----------
    table
        With the records of all the groups.
    by
        The variable whose levels are compared, such as the year or the region.
    name
        In an analysis file, names the step and its folder. Default: its kind.
    seed
        Default: the analysis's seed; in Python, 0.

    Returns
    -------
    Differences
        The tests, which allow for the design and for their number, and a table for each.

    References
    ----------
    Rao and Scott (1984) for the tests under a design, and Holm (1979) for their number.

    Examples
    --------
    >>> import hugetab, numpy as np
    >>> counts = np.array([[[279, 2], [43, 3]], [[456, 44], [538, 911]]])  # the Dayton survey, from Agresti (2002)
    >>> table = hugetab.tabulate(counts, ["alcohol", "cigarette", "marijuana"])
    >>> found = hugetab.differences(table, by="marijuana").differences
    >>> found["term"][found["p_adjusted"] < 0.05].tolist()
    ['cigarette', 'alcohol']
    """
    return call(differences_step.STEP, locals())


@spelling_checked
def estimate(
    fit: Fit | Posterior | Table,
    of: str,
    *,
    level: float = 0.95,
    shrink: bool = False,
    unseen: bool = False,
    name: Label | None = None,
    seed: int | None = None,
) -> Estimate:
    """Estimate probabilities, with errors and intervals; for two variables, their odds ratios too.

    Parameters
    ----------
    fit
        From `fit` or `search`; or from `posterior`, whose draws then give the means and the intervals. A table
        gives direct estimates, with no model.
    of
        `A + B | C`: the joint probabilities of A and B, given C.
    level
        Coverage of the intervals.
    shrink
        Bring in, smoothed, what the model leaves out of this table. Use it for small domains.
    unseen
        Predict the units in the structural zeros, and so the population's size.
    name
        In an analysis file, names the step and its folder. Default: its kind.
    seed
        Default: the analysis's seed; in Python, 0.

    Returns
    -------
    Estimate
        A row for each probability, with the direct estimate beside it, and for each odds ratio.

    References
    ----------
    Schafer, Log-linear modeling with missing and coarsened values using the cvam package.

    Examples
    --------
    >>> import hugetab, numpy as np
    >>> counts = np.array([[[279, 2], [43, 3]], [[456, 44], [538, 911]]])  # the Dayton survey, from Agresti (2002)
    >>> table = hugetab.tabulate(counts, ["alcohol", "cigarette", "marijuana"])
    >>> estimate = hugetab.estimate(hugetab.fit(table, ".^2"), "alcohol + marijuana | cigarette")
    >>> estimate.odds_ratios["odds_ratio"].round(1).tolist()
    [19.8, 19.8]
    """
    return call(estimate_step.STEP, locals())


@spelling_checked
def predict(
    fit: Fit | Posterior,
    of: str | Labels,
    data: Data | None = None,
    *,
    name: Label | None = None,
    seed: int | None = None,
) -> Prediction:
    """For each row, give the distribution of some variables given all that the row holds.

    Parameters
    ----------
    fit
        From `fit` or `search`. A posterior stands for the fit that it was drawn for.
    of
        `A + B` for their joint distribution, or a list for each on its own.
    data
        Files of rows to predict for. Default: the input. A frame may stand in for the files.
    name
        In an analysis file, names the step and its folder. Default: its kind.
    seed
        Default: the analysis's seed; in Python, 0.

    Returns
    -------
    Prediction
        The rows, with a column for each probability and one for the row's log-likelihood.

    References
    ----------
    Schafer, Log-linear modeling with missing and coarsened values using the cvam package.

    Examples
    --------
    >>> import hugetab, pandas as pd
    >>> rows = pd.DataFrame({  # victims of crime at two visits, from Kadane (1985)
    ...     "first": ["no", "no", "no", "yes", "yes", "yes", None, None],
    ...     "second": ["no", "yes", None, "no", "yes", None, "no", "yes"],
    ...     "count": [392, 55, 33, 76, 38, 9, 31, 7],
    ... })
    >>> table = hugetab.tabulate(rows, count="count", missing="model")
    >>> prediction = hugetab.predict(hugetab.fit(table, "first*second"), "first", pd.DataFrame({"second": ["no"]}))
    >>> prediction.predictions.to_pandas()["first[yes]"].round(3).tolist()
    [0.163]
    """
    return call(predict_step.STEP, locals())


@spelling_checked
def score(
    fit: Fit, data: Data | None = None, *, records: bool = False, name: Label | None = None, seed: int | None = None
) -> Score:
    """Give the mean log-likelihood and pseudo-log-likelihood of some rows under a fit.

    Parameters
    ----------
    fit
        From `fit` or `search`.
    data
        Files of rows to score, such as held-out ones. Default: the input. A frame may stand in for the files.
    records
        Also give the rows, each with its least likely answer given the rest.
    name
        In an analysis file, names the step and its folder. Default: its kind.
    seed
        Default: the analysis's seed; in Python, 0.

    Returns
    -------
    Score
        The means, and how many rows the fit gives no chance. With `records`, each row and its most suspect answer.

    References
    ----------
    Besag (1975) for the pseudo-likelihood, and Neal (2001) for the normaliser where no junction tree holds the model.

    Examples
    --------
    >>> import hugetab, numpy as np
    >>> counts = np.array([[[279, 2], [43, 3]], [[456, 44], [538, 911]]])  # the Dayton survey, from Agresti (2002)
    >>> table = hugetab.tabulate(counts, ["alcohol", "cigarette", "marijuana"])
    >>> fit = hugetab.fit(table, ".^2")
    >>> round(hugetab.score(fit).mean_loglik - fit.loglik / fit.total, 6) == 0
    True
    """
    return call(score_step.STEP, locals())


@spelling_checked
def impute(
    table: Table | Fit | Posterior,
    fit: Fit | Posterior | None = None,
    *,
    method: Literal["model", "chained"] | None = None,
    copies: int = 1,
    name: Label | None = None,
    seed: int | None = None,
) -> Imputation:
    """Fill the gaps by draws: from a model, or by chained equations.

    Parameters
    ----------
    table
        The table with its gaps; or a fit or a posterior, to draw from it for its own table.
    fit
        The fit or posterior to draw from. Default: chained equations.
    method
        Default: `model` if there is a fit.
    copies
        Completed data sets, each from its own parameter draw.
    name
        In an analysis file, names the step and its folder. Default: its kind.
    seed
        Default: the analysis's seed; in Python, 0.

    Returns
    -------
    Imputation
        The completed rows of each copy, and the completed `table`, on which a fit is pooled.

    References
    ----------
    Schafer, Log-linear modeling with missing and coarsened values using the cvam package.
    Rubin (1987), Multiple imputation for nonresponse in surveys.

    Examples
    --------
    >>> import hugetab, pandas as pd
    >>> rows = pd.DataFrame({  # victims of crime at two visits, from Kadane (1985)
    ...     "first": ["no", "no", "no", "yes", "yes", "yes", None, None],
    ...     "second": ["no", "yes", None, "no", "yes", None, "no", "yes"],
    ...     "count": [392, 55, 33, 76, 38, 9, 31, 7],
    ... })
    >>> table = hugetab.tabulate(rows, count="count", missing="model")
    >>> imputation = hugetab.impute(hugetab.fit(table, "first*second"), copies=5, seed=1)
    >>> int(imputation.completed[0].to_pandas()["count"].sum()), hugetab.fit(imputation.table, "first*second").copies
    (641, 5)
    """
    return call(impute_step.STEP, locals())


@spelling_checked
def synthesize(
    fit: Fit | Posterior,
    rows: int | None = None,
    *,
    parameters: Literal["estimate", "posterior"] | None = None,
    balanced: bool = False,
    given: Data | None = None,
    holdout: Data | None = None,
    name: Label | None = None,
    seed: int | None = None,
) -> Synthesis:
    """Draw synthetic rows from a fit, or from one draw of a posterior.

    Parameters
    ----------
    fit
        From `fit`, `search` or `posterior`.
    rows
        Default: as many as were fitted.
    parameters
        `posterior`: draw them first. Default: `posterior` for a posterior, else `estimate`.
    balanced
        Choose among surplus draws so that the rows' two-way tables are nearly the model's own.
    given
        Files of answers to hold fixed: one row is drawn for each, or `count` rows. A frame may stand in for the files.
    holdout
        Files of real rows that the fit has not seen, as a yardstick. A frame may stand in for the files.
    name
        In an analysis file, names the step and its folder. Default: its kind.
    seed
        Default: the analysis's seed; in Python, 0.

    Returns
    -------
    Synthesis
        The rows, how near their two-way tables are to the data's, and how many unique records they copy.

    References
    ----------
    Schafer, Log-linear modeling with missing and coarsened values using the cvam package.

    Examples
    --------
    >>> import hugetab, numpy as np
    >>> counts = np.array([[[279, 2], [43, 3]], [[456, 44], [538, 911]]])  # the Dayton survey, from Agresti (2002)
    >>> table = hugetab.tabulate(counts, ["alcohol", "cigarette", "marijuana"])
    >>> hugetab.synthesize(hugetab.fit(table, ".^2"), 100, seed=1).synthetic.to_pandas().shape
    (100, 3)
    """
    return call(synthesize_step.STEP, locals())


@spelling_checked
def posterior(
    fit: Fit | Posterior,
    *,
    method: Literal["normal", "augmentation", "random-walk"] = "augmentation",
    draws: int = 1000,
    chains: int = 4,
    burn_in: int = 500,
    thin: int | None = None,
    of: Labels | None = None,
    name: Label | None = None,
    seed: int | None = None,
) -> Posterior:
    """Simulate the posterior of a fit's parameters, under the fit's prior.

    Parameters
    ----------
    fit
        From `fit` or `search`. A posterior stands for the fit that it was drawn for.
    method
        How to draw.
    draws
        Draws kept from each chain.
    chains
        Chains, run in parallel.
    burn_in
        Draws discarded first, while the step size is tuned.
    thin
        Iterations a draw. Default: 1; more for the random walk.
    of
        Probabilities to draw too, each as in `estimate`.
    name
        In an analysis file, names the step and its folder. Default: its kind.
    seed
        Default: the analysis's seed; in Python, 0.

    Returns
    -------
    Posterior
        The draws, their summaries, and how well the chains mixed.

    References
    ----------
    Schafer, Log-linear modeling with missing and coarsened values using the cvam package.

    Examples
    --------
    >>> import hugetab, pandas as pd
    >>> rows = pd.DataFrame({  # victims of crime at two visits, from Kadane (1985)
    ...     "first": ["no", "no", "no", "yes", "yes", "yes", None, None],
    ...     "second": ["no", "yes", None, "no", "yes", None, "no", "yes"],
    ...     "count": [392, 55, 33, 76, 38, 9, 31, 7],
    ... })
    >>> table = hugetab.tabulate(rows, count="count", missing="model")
    >>> posterior = hugetab.posterior(hugetab.fit(table, "first*second"), draws=200, chains=2, burn_in=20, seed=1)
    >>> posterior.samples["coefficients"].shape
    (2, 200, 4)
    """
    return call(posterior_step.STEP, locals())


@spelling_checked
def risk(
    fit: Fit,
    *,
    population: float | None = None,
    choose: bool = False,
    name: Label | None = None,
    seed: int | None = None,
) -> Risk:
    """Estimate how many records that are unique in the sample could be recognised in the population.

    Parameters
    ----------
    fit
        From `fit` or `search`. Its variables are the keys: those that an intruder could know.
    population
        Its size. Default: the sum of the weights.
    choose
        Choose a model of the fit's variables that suits this purpose.
    name
        In an analysis file, names the step and its folder. Default: its kind.
    seed
        Default: the analysis's seed; in Python, 0.

    Returns
    -------
    Risk
        The expected population uniques and correct matches, whether the model suits the purpose, and each record's
        risk.

    References
    ----------
    Skinner and Shlomo (2008), Assessing identification risk in survey microdata using log-linear models.

    Examples
    --------
    >>> import hugetab, numpy as np
    >>> table = hugetab.tabulate(np.array([[1, 4], [3, 12]]))
    >>> risk = hugetab.risk(hugetab.fit(table, "."), population=40)
    >>> risk.sample_uniques, round(risk.tau1, 3)
    (1, 0.368)
    """
    return call(risk_step.STEP, locals())


@spelling_checked
def gaussian(
    data: Data,
    of: Labels | None = None,
    *,
    weight: str | None = None,
    count: str | None = None,
    where: Mapping[str, Labels] | None = None,
    missing: Literal["drop"] | None = None,
    missing_labels: Sequence[Label] = (),
    penalty: float | None = None,
    name: Label | None = None,
    seed: int | None = None,
) -> Gaussian:
    """Find which numeric columns depend on which, by the graphical lasso.

    Parameters
    ----------
    data
        Files or a frame, as for `tabulate`.
    weight
        Column of survey weights.
    count
        Column of frequencies, for grouped data.
    where
        Keep only rows whose column holds one of these labels.
    missing
        With ``"drop"``, rows that lack a value are left out. Otherwise they are an error.
    missing_labels
        Texts and numbers that mean missing, beside the empty field.
    of
        Numeric columns of the input. Default: all of `variables`, or else of the file.
    penalty
        On the standardised columns. Default: chosen by BIC.
    name
        In an analysis file, names the step and its folder. Default: its kind.
    seed
        Default: the analysis's seed; in Python, 0.

    Returns
    -------
    Gaussian
        The edges, the precision matrix and the partial correlations.

    References
    ----------
    Friedman, Hastie and Tibshirani (2008), Sparse inverse covariance estimation with the graphical lasso.

    Examples
    --------
    >>> import hugetab, numpy as np, pandas as pd
    >>> walk = np.random.default_rng(0).normal(size=(2000, 3)).cumsum(axis=1)
    >>> hugetab.gaussian(pd.DataFrame(walk, columns=["a", "b", "c"])).dependences[["from", "to"]].values.tolist()[:2]
    [['b', 'c'], ['a', 'b']]
    """
    return call(gaussian_step.STEP, locals())


@spelling_checked
def calibrate(
    table: Table,
    margins: Sequence[object],
    *,
    method: Literal["raking", "linear", "logit"] = "raking",
    bounds: Sequence[float] | None = None,
    name: Label | None = None,
    seed: int | None = None,
) -> Calibration:
    """Change a sample's weights as little as possible, so that it meets known margins.

    Parameters
    ----------
    table
        The sample. With `household`, the records of a household share one weight.
    margins
        Files or frames, each with a column for some variables, `count`, and perhaps `se`. An entry may be a mapping:
        `path` is the file or frame, `of` a numeric column that it totals, and ``per="household"`` counts households.
    method
        The distance from the old weights.
    bounds
        The least and the greatest factor by which a weight may change.
    name
        In an analysis file, names the step and its folder. Default: its kind.
    seed
        Default: the analysis's seed; in Python, 0.

    Returns
    -------
    Calibration
        The rows with their `weights`, whether the controls are `met`, and a `table` whose errors allow for them.

    References
    ----------
    Deville and Särndal (1992), Calibration estimators in survey sampling.

    Examples
    --------
    >>> import hugetab, pandas as pd
    >>> table = hugetab.tabulate(pd.DataFrame({"sex": ["f", "f", "m"], "works": ["no", "yes", "yes"]}))
    >>> result = hugetab.calibrate(table, [pd.DataFrame({"sex": ["f", "m"], "count": [50, 50]})])
    >>> result.met, result.weights.to_pandas().calibrated_weight.round(6).tolist()
    (True, [25.0, 25.0, 50.0])
    """
    return call(calibrate_step.STEP, locals())


@spelling_checked
def update(fit: Fit, margins: Sequence[object], *, name: Label | None = None, seed: int | None = None) -> Update:
    """Carry a fit to new margins, and keep its other interactions.

    Parameters
    ----------
    fit
        From `fit` or `search`. A smoothed one has no holes, and so can meet margins that its table cannot.
    margins
        As for `calibrate`, but of counts only. They may have a variable that the fit lacks, such as the area.
    name
        In an analysis file, names the step and its folder. Default: its kind.
    seed
        Default: the analysis's seed; in Python, 0.

    Returns
    -------
    Update
        A fit with those margins and their `total`, and whether they are `met`.

    References
    ----------
    Purcell and Kish (1980), Postcensal estimates for local areas (or domains).

    Examples
    --------
    >>> import hugetab, numpy as np
    >>> counts = np.array([[[279, 2], [43, 3]], [[456, 44], [538, 911]]])  # the Dayton survey, from Agresti (2002)
    >>> table = hugetab.tabulate(counts, ["alcohol", "cigarette", "marijuana"])
    >>> import pandas as pd
    >>> drinkers = pd.DataFrame({"alcohol": ["0", "1"], "count": [400, 600]})
    >>> updated = hugetab.update(hugetab.fit(table, ".^2"), [drinkers])
    >>> updated.met, updated.margin("marijuana").todense().round().tolist()
    (True, [700.0, 300.0])
    """
    return call(update_step.STEP, locals())


@spelling_checked
def populate(
    table: Table,
    margins: Sequence[object],
    *,
    areas: Data | None = None,
    name: Label | None = None,
    seed: int | None = None,
) -> Population:
    """Copy whole persons or households from a sample into small areas, so that they meet the areas' controls.

    Parameters
    ----------
    table
        The sample. With `household`, households are copied whole.
    margins
        As for `calibrate`, but each may have a column for a level of geography that the sample lacks.
    areas
        A row for each of the smallest areas, and a column for each level of geography. A frame may stand in for the
        files.
    name
        In an analysis file, names the step and its folder. Default: its kind.
    seed
        Default: the analysis's seed; in Python, 0.

    Returns
    -------
    Population
        A row for each unit of the `population`, and whether the controls are `met`.

    References
    ----------
    Beckman, Baggerly and McKay (1996), Creating synthetic baseline populations.

    Examples
    --------
    >>> import hugetab, pandas as pd
    >>> table = hugetab.tabulate(pd.DataFrame({"sex": ["f", "f", "m"], "works": ["no", "yes", "yes"]}))
    >>> known = pd.DataFrame({"zone": list("aabb"), "sex": list("fmfm"), "count": [2, 1, 0, 4]})
    >>> result = hugetab.populate(table, [known])
    >>> result.met, result.population.to_pandas().value_counts(["zone", "works"]).sort_index().tolist()
    (True, [1, 2, 4])
    """
    return call(populate_step.STEP, locals())
