"""The dependence graph for other programs."""

import re
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from hugetab.continuous.result import Gaussian
from hugetab.fitting.result import Fit
from hugetab.wording import printable


def _edges(fit: Fit | Gaussian) -> list[tuple[str, str, float]]:
    return [
        (printable(a), printable(b), strength) for a, b, strength in fit.frames["dependences"].itertuples(index=False)
    ]


def graphml(fit: Fit | Gaussian) -> str:
    root = Element("graphml", xmlns="http://graphml.graphdrawing.org/xmlns")
    for name, owner, kind in (("levels", "node", "int"), ("group", "node", "string"), ("strength", "edge", "double")):
        SubElement(root, "key", {"id": name, "for": owner, "attr.name": name, "attr.type": kind})
    graph = SubElement(root, "graph", edgedefault="undirected")
    for variable in fit.nodes:
        node = SubElement(graph, "node", id=printable(variable.name))
        if variable.levels:
            SubElement(node, "data", key="levels").text = str(len(variable.levels))
        if variable.group:
            SubElement(node, "data", key="group").text = printable(variable.group)
    for first, second, strength in _edges(fit):
        SubElement(SubElement(graph, "edge", source=first, target=second), "data", key="strength").text = str(strength)
    indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, "unicode") + "\n"


def _quoted(text: str) -> str:
    """Graphviz reads backslashes and entities in a label, so both are escaped."""
    escaped = text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;")
    return '"' + re.sub(r"\r\n?|\n", r"\\n", escaped) + '"'


def dot(fit: Fit | Gaussian) -> str:
    top, lines = max((strength for *_, strength in _edges(fit)), default=0) or 1, []
    for variable in fit.nodes:
        group = f" [group={_quoted(printable(variable.group))}]" if variable.group else ""
        lines.append(f"  {_quoted(printable(variable.name))}{group};")
    for first, second, strength in _edges(fit):
        width = 0.5 + 4 * (strength / top) ** 0.5
        lines.append(f'  {_quoted(first)} -- {_quoted(second)} [strength="{strength:.6g}", penwidth={width:.2f}];')
    return "graph dependence {\n" + "\n".join(lines) + "\n}\n"
