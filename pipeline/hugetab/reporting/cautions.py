"""Notices as a reader meets them: beside the result that they affect, once each, and with what they mean for it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hugetab.notices import Notice, Placed, Severity

VERDICTS: dict[Severity, str] = {
    "serious": "This result does not hold as it stands",
    "caution": "This result holds, with these reservations",
    "note": "How this result was made, which leaves it valid",
}
OF_THE_DATA: dict[Severity, str] = {
    "serious": "The data may have been misread, and no result holds until this is settled",
    "caution": "The results hold if the data was read as you meant",
    "note": "How the data was read, which leaves the results valid",
}
AFTER_SERIOUS: dict[Severity, str] = {"caution": "There are further reservations", "note": "How this was made"}
SPARSE = ("on-boundary", "coefficients-empty", "too-sparse-to-test")
CUT_SHORT = {"out-of-budget", "out-of-time", "lasso-path-cut-short"}


class Group(NamedTuple):
    severity: Severity
    verdict: str
    texts: list[str]


def _sparse(notices: Sequence[Notice]) -> Notice:
    """One in place of several that have one cause and one cure."""
    fields = {one.code: one.fields for one in notices}

    def message(examples: Sequence[str]) -> str:
        such_as = f", such as {' and '.join(examples[:2])}" if examples else ""
        effects = {
            "on-boundary": f"the model gives a probability of exactly zero to combinations that no record has{such_as}",
            "coefficients-empty": "some coefficients are infinite or undetermined, and are left empty",
            "too-sparse-to-test": "there is no test of the model's fit",
        }
        return (
            f"The table is sparse: {'; '.join(effects[code] for code in SPARSE if code in fields)}. The other "
            "estimates are valid. Set `smooth: auto` to give every possible combination a probability, and declare "
            "impossible ones under `structural_zeros`."
        )

    examples = fields.get("on-boundary", {}).get("examples", ())
    return Notice(notices[0].code, "caution", message(examples), notices[0].fields, message(()))


def merged(placed: Sequence[Placed]) -> list[Placed]:
    """Each step's notices of a sparse table as one."""
    kept: list[Placed] = []
    for step in dict.fromkeys(one.step for one in placed):
        own = list(dict.fromkeys(one.notice for one in placed if one.step == step))
        if len(sparse := [one for one in own if one.code in SPARSE]) > 1:
            own = [_sparse(sparse) if one is sparse[0] else one for one in own if one not in sparse[1:]]
        kept += [Placed(step, one) for one in own]
    return kept


def _groups(step: str | None, texts: Mapping[Severity, Sequence[str]]) -> list[Group]:
    verdicts = (VERDICTS if step else OF_THE_DATA) | (AFTER_SERIOUS if "serious" in texts else {})
    return [Group(key, verdict, list(dict.fromkeys(texts[key]))) for key, verdict in verdicts.items() if key in texts]


def by_step(placed: Sequence[Placed], is_censored: bool) -> dict[str | None, list[Group]]:
    """A message that an earlier step has is only referred to."""
    texts: dict[str | None, dict[Severity, list[str]]] = {}
    first: dict[tuple[Severity, str], str | None] = {}
    for step, notice in merged(placed):
        text = Placed(None, notice).text(is_censored)
        if (earlier := first.setdefault((notice.severity, text), step)) != step:
            text = f"What is said of {f'the step “{earlier}”' if earlier else 'the data'} applies here too."
        texts.setdefault(step, {}).setdefault(notice.severity, []).append(text)
    return {step: _groups(step, own) for step, own in texts.items()}


def alerts(placed: Sequence[Placed]) -> dict[str, str]:
    """For the top of the page: a sentence on each step whose result is in doubt."""
    found = {}
    for step in dict.fromkeys(one.step for one in placed if one.step):
        own = [one.notice for one in placed if one.step == step]
        sentences = {
            "The search was cut short, so its model may lack dependences or have too many.": (
                any(one.code in CUT_SHORT for one in own)
            ),
            "Do not use its result before you have read the warning beside it.": (
                any(one.severity == "serious" for one in own)
            ),
        }
        if any(sentences.values()):
            found[step] = " ".join(sentence for sentence, applies in sentences.items() if applies)
    return found
