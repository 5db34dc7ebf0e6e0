"""A task's function in the form in which it travels: bytes, which only a worker of the right release opens."""

import pickle
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

from hugetab import version
from hugetab.cluster import threads
from hugetab.errors import ClusterError

# A pickle; the number of a pickle that tasks share; or the recipes of a partial's function and arguments.
Recipe: TypeAlias = "bytes | int | tuple[Recipe, ...]"
COPIED_BYTES = 1 << 24  # that the copies of one constant may come to, before tasks share it instead
FEW_TASKS = 4  # so few each get a copy, since sharing would draw them all to one worker


def _with_keywords(
    keywords: dict[str, object], function: Callable[..., object], *arguments: object, **more: object
) -> object:
    return function(*arguments, **keywords | more)


def _parts(value: object) -> tuple[object, ...]:
    if type(value) is not partial:
        return ()
    return (*((_with_keywords, value.keywords) if value.keywords else ()), value.func, *value.args)


def _constants(value: object) -> Iterator[object]:
    if parts := _parts(value):
        for part in parts:
            yield from _constants(part)
    else:
        yield value


class Cookbook:
    """The recipes of one graph's functions. A constant is pickled once, however many functions hold it."""

    def __init__(self, functions: Sequence[Callable[..., object]], dumps: Callable[[object], bytes]) -> None:
        constants = [constant for function in functions for constant in _constants(function)]
        self.uses = Counter(map(id, constants))
        self.pickles = {key: dumps(constant) for key, constant in {id(c): c for c in constants}.items()}

    def recipe(self, value: object, shared: list[int]) -> Recipe:
        """Adds to `shared` the keys of the pickles that the recipe leaves out."""
        if parts := _parts(value):
            return tuple(self.recipe(part, shared) for part in parts)
        uses, data = self.uses[id(value)], self.pickles[id(value)]
        if uses <= FEW_TASKS or uses * len(data) <= COPIED_BYTES:
            return data
        shared.append(id(value))
        return len(shared) - 1


def _open(recipe: Recipe, shared: Sequence[bytes]) -> Any:
    if isinstance(recipe, tuple):
        function, *arguments = (_open(part, shared) for part in recipe)
        return partial(function, *arguments)
    return pickle.loads(shared[recipe] if isinstance(recipe, int) else recipe)  # noqa: S301 - as Dask does any task


def follow(expected: str, recipe: Recipe, shared: Sequence[bytes], *arguments: object) -> object:
    if expected != version.VERSION:
        raise ClusterError(f"A worker has hugetab {version.VERSION}, not {expected}. Install the same version there.")
    return threads.run_task(_open(recipe, shared), *arguments)
