"""Finding the level that a text means, whatever its case, padding or Unicode form."""

import re
from collections.abc import Iterable, Mapping, Sequence

from hugetab.errors import InputError
from hugetab.tables.domain import Block, Domain
from hugetab.wording import usual_form


def canonical(label: str) -> str:
    """The same for labels that differ only in case, padding, Unicode form or width, or as `1` and `1.0`."""
    text = usual_form(label).strip().lower()
    return text.partition(".")[0] if is_whole_with_point(text) else text


def is_whole_with_point(label: str) -> bool:
    return bool(re.fullmatch(r"\s*[+-]?\d+\.0+\s*", label))


class Matcher:
    """Finds the user's label for a text: the very same if there is one, else one that is a variant of it."""

    def __init__(self, labels: Iterable[str], exact: bool) -> None:
        self.labels = dict.fromkeys(labels)
        self.variants = {} if exact else {canonical(label): label for label in reversed(self.labels)}

    def find(self, *texts: str) -> str | None:
        for text in texts:
            if text in self.labels:
                return text
        for text in texts if self.variants else ():
            if (label := self.variants.get(canonical(text))) is not None:
                return label
        return None


def find_block(domain: Domain, block: Mapping[str, Sequence[str]], setting: str) -> Block:
    try:
        matchers = {name: Matcher(domain[domain.index(name)].levels, exact=False) for name in block}
        return domain.block({name: [matchers[name].find(x) or x for x in chosen] for name, chosen in block.items()})
    except InputError as error:
        raise InputError(f"{setting}: {error}") from None
