"""The dependence graph for other programs."""

import re
from typing import Any

from hugetab.fitting.result import Fit

CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")  # XML cannot hold these


def printable(text: object) -> str:
    return CONTROL.sub("\ufffd", str(text))


def network(fit: Fit) -> Any:
    import networkx as nx

    graph = nx.Graph()
    for variable in fit.fitted.domain.variables:
        group = {"group": printable(variable.group)} if variable.group else {}
        graph.add_node(printable(variable.name), levels=len(variable.levels), **group)
    for first, second, strength in fit.frames["dependences"].itertuples(index=False):
        graph.add_edge(printable(first), printable(second), strength=float(strength))
    return graph


def graphml(fit: Fit) -> str:
    import networkx as nx

    return '<?xml version="1.0" encoding="UTF-8"?>\n' + "\n".join(nx.generate_graphml(network(fit))) + "\n"


def _quoted(text: str) -> str:
    """Graphviz reads backslashes and entities in a label, so both are escaped."""
    escaped = text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;")
    return '"' + re.sub(r"\r\n?|\n", r"\\n", escaped) + '"'


def dot(fit: Fit) -> str:
    graph = network(fit)
    top = max((strength for *_, strength in graph.edges(data="strength")), default=0) or 1
    lines = [
        f"  {_quoted(name)}{f' [group={_quoted(group)}]' if group else ''};"
        for name, group in graph.nodes(data="group")
    ]
    for first, second, strength in graph.edges(data="strength"):
        width = 0.5 + 4 * (strength / top) ** 0.5
        lines.append(f'  {_quoted(first)} -- {_quoted(second)} [strength="{strength:.6g}", penwidth={width:.2f}];')
    return "graph dependence {\n" + "\n".join(lines) + "\n}\n"
