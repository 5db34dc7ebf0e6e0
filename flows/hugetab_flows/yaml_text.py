"""YAML as people write it. Every scalar stays text, so `no`, `01` and `1:2` mean those characters."""

import codecs
import re
from dataclasses import dataclass, field

import yaml

from hugetab.errors import InputError
from hugetab.plain import Json

MOST_BYTES = 1 << 23
MOST_NODES = 1_000_000  # with aliases expanded
MOST_DEPTH = 30
NULLS = ("~", "null", "Null", "NULL")
LABELLED = {"where", "exclude", "recode", "coarse", "structural_zeros", "apart", "missing", "levels", "count", "weight"}
PATH_LINE = re.compile(r'"((?:[A-Za-z]:\\|\\\\|\.\.?\\)[^"\n]*|[^"\n]*\\[^"\n]*\.[A-Za-z0-9*]{2,8})"')
Place = tuple[str | int, ...]


@dataclass
class Document:
    name: str
    content: Json = None
    lines: dict[Place, int] = field(default_factory=dict)

    def at(self, place: Place) -> str:
        """The file, and the line of the nearest part of a place that was written."""
        line = next((self.lines[place[:k]] for k in range(len(place), -1, -1) if place[:k] in self.lines), 1)
        return f"{self.name}, line {line}"


def _quoted(label: str) -> str:
    """Letters stand as they are, and only what cannot be seen is escaped."""
    if label.isprintable() and re.search(r'["\\]', label):
        return "'" + label.replace("'", "''") + "'"
    return '"' + "".join(x if x.isprintable() and x not in '"\\' else f"\\U{ord(x):08x}" for x in label) + '"'


def written(value: Json, is_name: bool = False) -> str:
    """On one line. A text that `is_name` has no quotes if any reader of YAML would take it for text."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{written(key, True)}: {written(x, True)}" for key, x in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(written, value))}]"
    if not isinstance(value, str):
        return str(value).lower()
    is_plain = re.fullmatch(r"(?i)(?!(null|true|false|yes|no|on|off)$)[^\W\d]([\w. -]*[\w.-])?", value)
    return value if is_name and is_plain else _quoted(value)


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        if re.search(rb"\xc3[\x9f-\xbf]", data):  # it is partly UTF-8, and either reading would garble labels
            raise
        return data.decode("cp1252")


def _tidy(text: str, name: str) -> str:
    text = re.sub(r"\r\n?", "\n", text).removesuffix("\x1a")
    indents = [
        (k, line[: len(line) - len(line.lstrip(" \t\xa0"))])
        for k, line in enumerate(text.split("\n"))
        if line.strip()[:1] not in ("", "#")
    ]
    tabbed = next((k for k, indent in indents if "\t" in indent), None)
    if tabbed is not None and any(indent.startswith(" ") for _, indent in indents):
        raise InputError(
            f"{name}, line {tabbed + 1}: this line is indented with a tab, and others with spaces. Use spaces."
        )
    text = re.sub(r"(?m)^[ \t\xa0]+", lambda blank: blank[0].replace("\xa0", " ").replace("\t", "    "), text)
    text = re.sub(r"""("[^"\n]*"|'[^'\n]*')|\t|(?<=[:,-])\xa0""", lambda match: match[1] or " ", text)
    # In double quotes YAML would turn the \t and \n of a Windows path into a tab and a new line.
    return PATH_LINE.sub(
        lambda path: path[0] if re.search(r"(?<=.)\\\\", path[1][1:]) else "'" + path[1].replace("'", "''") + "'", text
    )


class _Builder:
    def __init__(self, document: Document) -> None:
        self.document, self.nodes = document, 0

    def fault(self, node: yaml.Node, text: str) -> InputError:
        return InputError(f"{self.document.name}, line {node.start_mark.line + 1}: {text}")

    def build(self, node: yaml.Node, place: Place, depth: int = 0) -> Json:
        self.nodes += 1
        if self.nodes > MOST_NODES or depth > MOST_DEPTH:
            raise self.fault(
                node, "the file is nested too deeply, or its aliases expand too far. Write it out plainly."
            )
        self.document.lines.setdefault(place, node.start_mark.line + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, (*place, k), depth + 1) for k, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self.mapping(node, place, depth)
        is_label = LABELLED.intersection(place) or (place and isinstance(place[-1], int))
        return (
            None
            if not getattr(node, "style", None) and (not node.value or (node.value in NULLS and not is_label))
            else node.value
        )

    def mapping(self, node: yaml.MappingNode, place: Place, depth: int) -> dict[str, Json]:
        entries: dict[str, Json] = {}
        inherited: dict[str, Json] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self.fault(key, "a key must be plain text. Check the brackets and colons.")
            if key.value == "<<" and not key.style:
                for source in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    if not isinstance(source, yaml.MappingNode):
                        raise self.fault(key, "<< takes a mapping or an alias of one.")
                    inherited = self.build(source, place, depth + 1) | inherited
            elif key.value in entries:
                first = self.document.lines[*place, key.value]
                raise self.fault(key, f"the key {key.value!r} is a duplicate of the one on line {first}. Keep one.")
            else:
                self.document.lines[*place, key.value] = key.start_mark.line + 1
                entries[key.value] = self.build(value, (*place, key.value), depth + 1)
        return inherited | entries


def read(path: str) -> Document:
    document = Document(path)
    try:
        with open(path, "rb") as file:
            data = file.read(MOST_BYTES + 1)
        if len(data) > MOST_BYTES:
            raise InputError(f"{path} is over {MOST_BYTES >> 20} MiB, too large for an analysis file. Is it the data?")
        root = yaml.compose(_tidy(_decode(data), path), yaml.BaseLoader)
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. `hugetab init DATA` writes an analysis file."
        ) from None
    except (UnicodeError, yaml.reader.ReaderError):
        raise InputError(f"{path} is not text in one encoding. Save the analysis as UTF-8.") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply. Write it out plainly.") from None
    except yaml.MarkedYAMLError as error:
        line = (error.problem_mark.line if error.problem_mark else 0) + 1
        raise InputError(
            f"{path}, line {line}: {error.problem}. Check the indentation and brackets here and just above, and put "
            "quotes round text that holds : , [ { or # or starts with * or `."
        ) from None
    if root is None:
        raise InputError(f"{path} is empty. `hugetab init DATA` writes an analysis file.")
    document.content = _Builder(document).build(root, ())
    return document
