"""What a reader of a table should know of how it was read."""

import json
from collections.abc import Mapping, Sequence

from hugetab.notices import notice
from hugetab.wording import some


@notice("caution")
def encoding_guessed(file: str, encoding: str) -> str:
    return (
        f"{file} is not UTF-8 and was read as {encoding} (Western European Windows). "
        "If its labels look wrong, set input.encoding."
    )


@notice("note")
def title_skipped(file: str, rows: int) -> str:
    return f"{file}: the {rows} row(s) above the header were taken for a title. If they are not, set input.skip."


@notice("note")
def unnamed_column(file: str, column: int) -> str:
    return f"{file}: column {column} has no name of its own and was ignored. To use it, call it `column {column}`."


@notice("note")
def headings_joined(file: str, rows: int) -> str:
    return f"{file}: the header was taken to have {rows} rows. If it has not, set input.header_rows."


@notice("note")
def tables_joined(file: str, tables: int, columns: Sequence[str]) -> str:
    return f"{file}: its {tables} tables were read as one, told apart by {some(columns)}. input.table reads one alone."


@notice("caution")
def commands_not_obeyed(places: Sequence[str]) -> str:
    return (
        f"The set-up file changes or selects data ({some(places, 2)}), and that was not done. "
        "If it matters, use `recode`, `missing` or input.where."
    )


@notice("note")
def counts_flagged(counts: int) -> str:
    return f"{counts:,} counts carry a flag, such as p for provisional. They were used as they stand."


@notice("caution")
def files_among_results(files: Sequence[str]) -> str:
    return f"Not read, for being in a run's output folder: {some(files)}. Move them if they are data."


@notice("caution")
def empty_files(files: Sequence[str]) -> str:
    return f"{some(files)} has no rows. Check that it is complete."


@notice("caution")
def filter_never_met(column: str, labels: Sequence[str]) -> str:
    return f"input.where: {column} is never {some(map(repr, labels))}. Check the spelling."


@notice("note")
def blank_rows_skipped(rows: int) -> str:
    return (
        f"{rows:,} row(s) of empty fields were skipped. If they are records with no answer, set input.blank_rows: keep."
    )


@notice("caution")
def fractional_counts(counts: int) -> str:
    return (
        f"{counts:,} counts are not whole numbers, and tests treat them as counts all the same. "
        "If they are survey weights, use input.weight; if the mark groups thousands, set input.decimal."
    )


@notice("caution")
def lonely_psus(strata: Sequence[str]) -> str:
    return (
        f"The strata {some(strata)} have a single PSU. Its variance is taken about the overall mean, "
        "which is cautious; pair such strata with similar ones to avoid this."
    )


@notice("note")
def labels_joined(variable: str, read_as: Mapping[str, str]) -> str:
    pairs = some((f"{label!r} as {level!r}" for label, level in sorted(read_as.items())), 4)
    return (
        f"{variable}: labels that differ only in case, padding or form were read as one level: {pairs}. "
        "Set input.exact_labels to keep them apart."
    )


@notice("caution")
def recode_unused(variable: str, levels: Sequence[str]) -> str:
    return f"{variable}: nothing was recoded to {some(map(repr, levels))}. Check the labels listed."


@notice("serious")
def level_of_totals(variable: str, level: str, totals: Mapping[str, Sequence[str]]) -> str:
    return (
        f"{variable}: the level {level!r} is the sum of others, so it looks like a row of totals, which would count "
        f"units twice. Leave such rows out with input.exclude: {json.dumps(totals, ensure_ascii=False)}."
    )


@notice("serious")
def total_not_proved(variable: str, levels: Sequence[str]) -> str:
    return (
        f"{variable}: {some(map(repr, levels))} may count the units of other levels again, as a total does, though the "
        "sums do not prove it: parts may be absent or overlap. If so, choose levels with input.exclude or input.where."
    )


@notice("caution")
def looks_like_identifier(variable: str, levels: int, units: float) -> str:
    return (
        f"{variable} has {levels:,} levels in {units:,.0f} records, so it looks like an identifier or an "
        "amount. Give it `bins`, or leave it out of `variables`."
    )


@notice("caution")
def columns_absent(step: str, variables: Sequence[str]) -> str:
    purpose = "predict for" if step == "predict" else step
    return f"The rows to {purpose} have no column {some(variables)}; those were taken as unobserved."


@notice("caution")
def rows_count_once(role: str, column: str) -> str:
    return f"The fit's input has the {role} {column} and these rows do not, so each counts once."


@notice("caution")
def filter_not_applied(columns: Sequence[str]) -> str:
    return (
        f"The fit's input was filtered on {some(columns)}, and these rows were not. If the filter should hold "
        "for them too, give only rows that pass it."
    )


@notice("caution")
def reading_rules_unknown() -> str:
    return (
        "This fit was stored by a release that did not keep how its input was read. So each row counts once, and no "
        "label is recoded or taken as missing. If that matters, load the fit with a freshly tabulated table."
    )


@notice("serious")
def replicate_scale_assumed(ratio: float) -> str:
    return (
        f"The replicate weights were taken for the ACS's, but stray from the weight {ratio:.2g} times as far as those "
        "do, so every standard error may be wrong by that factor. Set input.replicate_type or replicate_scale."
    )


@notice("caution")
def descriptions_skipped(file: str, rows: int, text: str) -> str:
    return (
        f"{file}: the {rows} row(s) under the header, with texts such as {text!r}, were taken to describe the "
        "columns. If they are records, set input.description_rows: 0."
    )


@notice("note")
def notes_skipped(file: str, rows: int, text: str) -> str:
    return (
        f"{file}: the last {rows} row(s), from {text!r} on, were taken for notes. "
        "If they are records, set input.footer_rows: 0."
    )


@notice("note")
def metadata_passed_over(files: Sequence[str]) -> str:
    return f"Taken for metadata, and not read: {some(files)}. To read such a file, name it in input.path."


@notice("serious")
def labels_printed_once(file: str, columns: Sequence[str]) -> str:
    return (
        f"{file}: {some(columns)} seem(s) to have each label printed once and left blank below, and the blanks were "
        "taken for gaps. If they repeat the label above, set "
        f"input.fill_down: {json.dumps(columns, ensure_ascii=False)}."
    )


@notice("serious")
def codes_binned(variable: str, codes: Mapping[str, str]) -> str:
    meanings = some(f"{code} ({meaning[:40]})" for code, meaning in codes.items())
    return (
        f"{variable}: by its codebook, {meanings} is no amount, but it was put into a band. "
        f"Give {variable} missing: [{', '.join(codes)}], or recode it."
    )


@notice("caution")
def date_order_assumed(variable: str, label: str) -> str:
    return (
        f"{variable}: dates such as {label!r} can be read in two ways, and were ordered with the day first. "
        f"Give {variable} order: day-first or month-first."
    )


@notice("caution")
def nothing_excluded(column: str, labels: Sequence[str]) -> str:
    return f"input.exclude: {column} is never {some(map(repr, labels))}. Check the spelling."


@notice("caution")
def rows_without_weight(column: str, rows: int, of: int) -> str:
    return (
        f"{rows:,} of {of:,} rows have no {column}, and were left out as being outside its subsample. "
        "If they belong to the sample, choose another input.weight."
    )


@notice("caution")
def cells_suppressed(cells: int, units: float) -> str:
    lost = f" The {units:,.0f} units in other rows of those cells are left out with them." if units else ""
    return f"The counts of {cells:,} cell(s) are suppressed. They are unknown, not zero, and no fit uses them.{lost}"


@notice("note")
def not_replicates(pattern: str, columns: Sequence[str]) -> str:
    return (
        f"input.replicates: {pattern!r} also matches {some(columns)}, which was left out for not being numbered like "
        "the rest. If it is a replicate, list it beside the pattern."
    )


@notice("serious")
def replicates_mixed(pattern: str, columns: Sequence[str]) -> str:
    return (
        f"input.replicates: {pattern!r} matches several series of columns ({some(columns)}), and all were used. "
        "If some belong to another weight or are flags, narrow the pattern, as in REPWT[0-9]*."
    )


@notice("serious")
def replicates_off_centre(ratio: float) -> str:
    return (
        f"The replicate weights add up to {ratio:.3g} times the weight, which is far more than they differ among "
        "themselves. They may belong to another weight, and the errors of totals are then much too large."
    )


@notice("serious")
def replicates_like_flags(columns: Sequence[str]) -> str:
    return (
        f"input.replicates: {some(columns)} hold(s) only 0 and 1, unlike the weight. Replicates must be whole weights, "
        "not flags or factors. List only those that are."
    )


@notice("caution")
def frame_may_be_crosstab(axes: Sequence[str], is_counts: bool) -> str:
    if is_counts:
        return f"The frame was read as counts by {some(axes)}. If its rows are records, name its columns as variables."
    return f"The frame's rows were read as records. If it holds counts, give the variables {list(axes)}."


@notice("caution")
def index_left_out(levels: Sequence[str]) -> str:
    return (
        f"The frame's index ({some(levels)}) was taken to name records, and left out. "
        "If the frame is grouped, name its column of counts with count=; to use a level, name it as a variable."
    )


@notice("note")
def text_columns_left_out(columns: Sequence[str]) -> str:
    return f"These columns hold no numbers, and are left out: {some(columns)}."


@notice("caution")
def incomplete_rows_dropped(dropped: int, rows: int) -> str:
    return f"{dropped:,} of {rows:,} rows lack a value and are left out. If they differ, so may the graph."
