"""What `init` proposes: the settings that are proved, each with its reason, and questions about the rest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from hugetab.plain import Json

IN_USE = "is named under input"  # the reason of a column that needs no line among the variables
MOST_ANSWERS = 6  # to one question


class Setting(NamedTuple):
    """One line of the analysis. Under `exclude` and `where` its key is a column; under `variable`, an option."""

    section: Literal["input", "exclude", "where", "variables", "variable"]
    key: str
    value: Json
    variable: str = ""


@dataclass
class Answer:
    meaning: str
    settings: Sequence[Setting]
    outcome: str = ""  # what it does to the number of people


@dataclass(frozen=True)
class Question:
    text: str
    answers: Sequence[Answer]


@dataclass
class Role:
    """Of one column."""

    reason: str  # completes "it ..."
    options: dict[str, Json] | None = None  # None if it is no variable
    levels: int = 0

    @property
    def is_variable(self) -> bool:
        return self.options is not None

    @property
    def is_amount(self) -> bool:
        return "bins" in (self.options or ())


@dataclass
class Proposal:
    roles: dict[str, Role] = field(default_factory=dict)
    settings: list[tuple[Setting, str]] = field(default_factory=list)  # with the proof of each
    questions: list[Question] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    is_table: bool = False

    def set(self, key: str, value: Json, proof: str) -> None:
        self.settings.append((Setting("input", key, value), proof))

    def exclude(self, column: str, labels: Sequence[str], proof: str) -> None:
        self.settings.append((Setting("exclude", column, list(labels)), proof))

    def ask(self, text: str, *answers: Answer) -> None:
        self.questions.append(Question(text, answers))

    def input(self, given: Mapping[str, Json], answer: Sequence[Setting] = ()) -> dict[str, Json]:
        """The analysis's `input`: what the user gave, what is proved, and perhaps an answer."""
        merged = dict(given)
        for section, key, value, _ in [*(setting for setting, _ in self.settings), *answer]:
            if section == "input":
                merged[key] = value
            elif section in ("exclude", "where"):
                labels = merged.get(section, {})
                merged[section] = {**labels, key: [*labels.get(key, ()), *value]}
        return merged

    @property
    def variables(self) -> dict[str, dict[str, Json]]:
        return {name: role.options for name, role in self.roles.items() if role.options is not None}
