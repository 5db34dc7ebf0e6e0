"""The JSON Schema of the analysis file, as an editor sees the file."""

from hugetab.plain import Json
from hugetab.steps.catalogue import STEPS
from hugetab_flows.analysis import Settings

LABEL = {"type": ["string", "number", "boolean", "null"]}


def _loosen(node: Json) -> Json:
    """An editor's YAML parser types `1`, `no` and `null`, which we read as text; and `name:` alone means `{}`."""
    if isinstance(node, list):
        return [_loosen(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: value if key in ("default", "enum") else _loosen(value) for key, value in node.items()}
    if node.get("type") in ("string", "number") and not node.keys() & {
        "enum",
        "pattern",
        "minimum",
        "exclusiveMinimum",
    }:
        return node | LABEL
    return node | {"type": ["object", "null"]} if node.get("type") == "object" and "properties" in node else node


def analysis_schema() -> dict[str, Json]:
    schema = _loosen(Settings.model_json_schema())
    schema["$defs"]["Step"] |= {"minProperties": 1, "maxProperties": 1}
    properties = schema["properties"]
    properties["steps"]["items"] = {"anyOf": [properties["steps"]["items"], {"enum": list(STEPS)}]}
    properties["input"] = {"anyOf": [properties["input"], {"type": ["string", "array"]}]}
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        **schema,
        "title": "hugetab analysis",
        "required": [],
    }
