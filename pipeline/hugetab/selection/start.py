"""The class of models that the options ask for, and the model that a search starts from."""

from hugetab.errors import InputError
from hugetab.fitting.inference.freedom import Freedom
from hugetab.models import formula
from hugetab.models.model import Model
from hugetab.selection.options import SearchOptions
from hugetab.selection.space import Space, edges_named
from hugetab.tables.domain import Domain
from hugetab.tables.margins import size
from hugetab.tables.table import MARGIN_CELLS
from hugetab.wording import brief


def space_of(domain: Domain, freedom: Freedom, models: str, options: SearchOptions) -> Space:
    direction = options.direction
    if options.criterion == "gradient" and direction == "both":
        direction = "forward" if options.start == "independence" else "backward"
    keep = edges_named(domain, freedom.levels, options.keep, "keep")
    forbid = edges_named(domain, freedom.levels, options.forbid, "forbid")
    return Space(models, freedom, keep, forbid, direction)


def _require_in_space(start: Model, space: Space) -> None:
    if not space.holds(start):
        raise InputError(
            f"The start, with `keep` and `forbid`, is not a {space.kind} model. "
            "Give another `start`, or other `models`."
        )


def _given_start(domain: Domain, space: Space, options: SearchOptions) -> Model:
    generators = formula.parse_ordinary(options.start, domain.names)
    model = Model.of(len(domain), ([v for v in scope if space.levels[v] > 1] for scope in generators))
    if clash := space.forbid & set(model.edges):
        raise InputError(f"start has the forbidden edge {domain.named(min(clash))}. Remove it from one of them.")
    if space.keep <= set(model.edges):
        return model
    _require_in_space(model, space)  # or adding `keep` would reshape it
    return model.add(space.keep) if space.kind == "hierarchical" else space.of_graph([*model.edges, *space.keep])


def start_of(domain: Domain, space: Space, options: SearchOptions) -> Model:
    if options.start == "saturated" or (options.start == "auto" and space.direction == "backward"):
        model = space.of_graph(space.pairs())
    elif options.start not in ("auto", "independence"):
        model = _given_start(domain, space, options)
    elif space.kind == "hierarchical":
        model = Model.of(len(domain), space.keep)
    else:
        model = space.of_graph(sorted(space.keep))
    if (cells := max(size(domain.shape, scope) for scope in model.generators)) > MARGIN_CELLS:
        raise InputError(
            f"The search would start from a term of {brief(cells)} cells, past the limit of {MARGIN_CELLS:,}. "
            "Search forward, or give a smaller `start`."
        )
    _require_in_space(model, space)
    return model
