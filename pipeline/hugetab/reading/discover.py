"""From the files that the user named to sources, each with the reader for its format."""

import posixpath
import re
from collections.abc import Mapping, Sequence
from urllib.parse import unquote

from hugetab import files
from hugetab.errors import InputError, redact
from hugetab.options import InputOptions
from hugetab.reading import notices
from hugetab.reading.formats.codebook import Codebook
from hugetab.reading.paths import SUFFIXES, Found, Search, data_name
from hugetab.reading.source import Source, fold
from hugetab.reading.stored import FileSource, Stored
from hugetab.wording import some

MAGIC = {
    b"PAR1": "parquet",
    b"ARROW1": "arrow",
    b"$FL2": "spss",
    b"$FL3": "spss",
    b"<stata_dta>": "stata",
    b"HEADER RECORD*": "sas",
}
OPENINGS = {
    "px": re.compile(rb'(\xef\xbb\xbf)?\s*(CHARSET|AXIS-VERSION|CODEPAGE|LANGUAGE|MATRIX|DECIMALS)\s*=\s*["\d]'),
    "jsonstat": re.compile(rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"]*"\s*:'),
}
HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
METADATA = re.compile(r"meta.?data|_meta\b|codebook|dictionar|notes?\b|layout|labels|legend|descri|licen[cs]e|read.?me")
# The formats to which a setting applies. With no file of those, it would be ignored.
SETTINGS = {
    "description_rows": ("delimited", "excel"),
    "footer_rows": ("delimited", "excel"),
    "header_rows": ("delimited", "excel"),
    "table": ("delimited", "excel"),
    "record_type": ("fixed",),
}


def _read_codebook(path: str) -> dict[str, Codebook]:
    """One for each data file that it describes."""
    from hugetab.reading.formats import data_dictionary, ddi, dictionary, setup
    from hugetab.reading.formats.text import FALLBACK, is_utf8, marked_encoding

    try:
        data = files.read(path)
    except (FileNotFoundError, IsADirectoryError):
        raise InputError(f"The codebook {redact(path)} does not exist. Check input.codebook.") from None
    encoding = marked_encoding(data[:4096]) or ("utf-8" if is_utf8(data) else FALLBACK)
    text = data.decode(encoding, "replace").lstrip("\ufeff")
    is_markup = text.lstrip().startswith("<")
    if path.lower().endswith(".dct") or (not is_markup and dictionary.is_dictionary(text)):
        return {"": dictionary.parse_dictionary(text, redact(path))}
    if path.lower().endswith(".sps") or (not is_markup and setup.is_setup(text)):
        return {"": setup.parse_setup(text, redact(path))}
    if not is_markup and (book := data_dictionary.parse_data_dictionary(text, redact(path))):
        return {"": book}
    if not is_markup:
        raise InputError(
            f"{redact(path)} is not a DDI codebook, a Stata dictionary or an SPSS set-up file, nor a data dictionary "
            "in JSON or in CSV with the columns variable, code and label. Give one of those, or the "
            "columns with input.positions."
        )
    return ddi.parse_ddi(data, redact(path))


def _headings(stored: Stored) -> set[str]:
    with stored.open() as file:
        line = re.split(r"[\r\n]", file.read(4096).decode("utf-8-sig", "replace"))[0]
    return set(map(fold, re.split(r'[,;|\t"]+', line)))


def _own_book(stored: Stored, books: Mapping[str, Codebook]) -> Codebook | None:
    """That of the file's name, whatever its suffix; else the only one that has most of its columns."""
    if len(books) < 2:
        return next(iter(books.values()), None)

    def stem(name: str) -> str:
        return posixpath.splitext(posixpath.basename(data_name(name.replace("\\", "/"))))[0]

    fitting = [book for name, book in books.items() if stem(name) == stem(stored.member or stored.path)]
    if len(fitting) != 1:
        headings = _headings(stored)
        shared = {name: len(headings & set(map(fold, book.fields))) for name, book in books.items()}
        fitting = [books[name] for name in books if shared[name] == max(shared.values())]
    if len(fitting) != 1:
        raise InputError(
            f"The codebook describes the files {some(books)}, and {stored.name} could be any. Give it its name there."
        )
    return fitting[0]


def _format(stored: Stored, options: InputOptions, book: Codebook | None) -> str:
    if options.format:
        return options.format
    if options.positions:
        return "fixed"
    name = data_name(stored.member or stored.path)
    kind = next((kind for kind, suffixes in SUFFIXES.items() if name.endswith(suffixes)), None)
    if kind and kind != "delimited":
        return kind
    with stored.open() as file:
        head = file.read(4096)
    marked = next((kind for magic, kind in MAGIC.items() if head.startswith(magic)), None)
    if marked and (book or not kind):
        return marked
    if opened := next((kind for kind, opening in OPENINGS.items() if opening.match(head)), None):
        return opened
    if not book or name.endswith((".csv", ".tsv")):
        return "delimited"
    return "delimited" if len(_headings(stored) & set(map(fold, book.fields))) > 1 else "fixed"


def _reader(
    stored: Stored, kind: str, options: InputOptions, wanted: Sequence[str], book: Codebook | None
) -> FileSource:
    # Each reader is imported when needed: `hugetab check` should not wait for the others' libraries.
    if kind == "delimited":
        from hugetab.reading.formats.delimited import Delimited

        text = Delimited(stored, options, wanted)
        if not (text.holds_several or options.table):
            return text
        from hugetab.reading.formats.several import SeveralTables

        return SeveralTables(text, options, wanted)
    if kind == "px":
        from hugetab.reading.formats.px import PcAxis

        return PcAxis(stored, options)
    if kind == "jsonstat":
        from hugetab.reading.formats.jsonstat import JsonStat

        return JsonStat(stored, options)
    if kind == "fixed":
        from hugetab.reading.formats.fixed_width import FixedWidth

        return FixedWidth(stored, options, book)
    if kind == "excel":
        from hugetab.reading.formats.excel import Excel

        return Excel(stored, options, wanted)
    if kind in ("parquet", "arrow"):
        from hugetab.reading.formats.columnar import Arrow, Parquet

        return (Parquet if kind == "parquet" else Arrow)(stored)
    from hugetab.reading.formats.labelled import Labelled

    return Labelled(stored, options, kind, data_name(stored.member or stored.path))


def _describe(source: FileSource, kind: str, book: Codebook, options: InputOptions) -> None:
    from hugetab.reading.layouts import Rewritten

    if not any(map(source.find, book.fields)):
        raise InputError(f"{source.name} has none of the codebook's variables. Check input.codebook.")
    book.describe(source)
    if rewriters := book.rewriters(source, is_padded=kind == "delimited"):
        source.add_layout(Rewritten(rewriters))
    if kind != "fixed" and book.type_field and fold(book.type_field) not in map(fold, options.where):
        raise InputError(
            f"{source.name} mixes several types of record, and only in fixed width does one take the fields of "
            f"another. Keep one type with input.where on {book.type_field}, or get a rectangular extract."
        )


def _open(found: Found, options: InputOptions, wanted: Sequence[str], books: Mapping[str, Codebook]) -> FileSource:
    stored = found.stored
    book = _own_book(stored, books)
    if not stored.size and not files.is_url(stored.path):
        raise InputError(f"{stored.name} is empty. Remove it from the input, or copy it again.")
    kind = _format(stored, options, book)
    for setting, kinds in SETTINGS.items():
        if getattr(options, setting) and kind not in kinds:
            raise InputError(f"input.{setting} does not apply to {stored.name}, whose format is {kind}. Leave it out.")
    source = _reader(stored, kind, options, wanted, book)
    if book:
        _describe(source, kind, book, options)
    source.partition = {name: value for name, value in found.logged if not source.find(name)}
    for key, is_given, value in (folder.partition("=") for folder in found.relative.split("/")[:-1]):
        if is_given and key and not source.find(unquote(key)) and unquote(key) not in source.partition:
            source.partition[unquote(key)] = "" if value == HIVE_NULL else unquote(value)
    is_joined = bool(source.columns and re.fullmatch(r"\w+(,\w+)+\\\w+", source.columns[0]))
    is_sdmx = "STRUCTURE_ID" in source.columns and "ACTION" in source.columns
    may_delete = is_sdmx and "action" not in map(fold, [*options.where, *options.exclude])
    if source.partition or is_joined or may_delete or options.fill_down or options.wide:
        from hugetab.reading import layouts

        if may_delete:
            source.add_layout(layouts.NoDeletions(source.name, "ACTION"))
        if is_joined:
            source.add_layout(layouts.Joined(source.name, source.columns[0]))
        if source.partition and source.columns:
            source.add_layout(layouts.Partition(source.partition, source.columns[0]))
        layouts.add_asked_layouts(source, options)
    return source


def _is_like(source: Source, other: Source) -> bool:
    return 2 * len(set(map(fold, source.columns)) & set(map(fold, other.columns))) > len(other.columns)


def _open_all(found: Sequence[Found], options: InputOptions, wanted: Sequence[str], search: Search) -> list[FileSource]:
    """A file in a folder or archive is metadata if its name says so and its columns are not those of the data."""
    books = _read_codebook(files.absolute(options.codebook)) if options.codebook else {}
    suspects = [one for one in found if METADATA.search(posixpath.basename(one.relative).lower())]
    if len(suspects) == len(found):
        suspects = []
    opened = {one: _open(one, options, wanted, books) for one in found if one not in suspects}
    data = next(iter(opened.values()))
    for one in suspects:
        try:
            if _is_like(source := _open(one, options, wanted, books), data):
                opened[one] = source
        except InputError:
            continue
    if metadata := [one.relative for one in suspects if one not in opened]:
        search.passed_over += metadata
        search.doubts.append(notices.metadata_passed_over(metadata))
    if odd := next((source for source in opened.values() if not any(map(source.find, data.columns))), None):
        raise InputError(
            f"{data.name} and {odd.name} have no column in common ({some(odd.columns, 3)}), so they are not one table. "
            "Let input.path name only the data, as in folder/part*.csv or download.zip/table.csv."
        )
    return [opened[one] for one in found if one in opened]


def discover(options: InputOptions, wanted: Sequence[str] = ()) -> list[Source]:
    """Open the head of every input file. `wanted` holds column names that help to find the header."""
    if not options.path:
        raise InputError("input.path is missing. Name the data there, or pass --input.")
    wanted = [*wanted, *(options.wide.columns if options.wide else ())]
    search = Search(is_excel=options.format == "excel")
    sources = _open_all(search.files(options.path), options, wanted, search)
    companions = [Stored.at(files.absolute(options.codebook))] if options.codebook else []
    for source in sources:
        source.companions = companions
    if search.passed_over:
        sources[0].guesses["not_data"] = search.passed_over[:100]
    sources[0].notices += search.doubts
    return list(sources)
