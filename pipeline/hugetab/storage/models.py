"""A stored fit: model.json, which any program can read, and what else it takes to carry on from it."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hugetab import files
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.options import EngineOptions
from hugetab.fitting.problem import Annealing
from hugetab.fitting.result import Fit
from hugetab.kernels import Array
from hugetab.models.factor import Factor
from hugetab.models.model import Model
from hugetab.models.smoothing import Strengths
from hugetab.models.standard_errors import Covariance, DrawnErrors
from hugetab.models.structure import Part
from hugetab.plain import Json
from hugetab.reading.records import rules_from_json, rules_to_json
from hugetab.tables.domain import Domain
from hugetab.tables.margins import Stack, join


def write_model(path: str, domain: Domain, factors: Sequence[Factor]) -> None:
    listed = [
        {
            "variables": domain.named(f.scope),
            "log_values": np.where(np.isfinite(f.values), f.values, np.array(None)).tolist(),
        }
        for f in factors
    ]
    files.write_json(path, {"levels": domain.levels, "factors": listed}, indent=None)


def read_model(path: str, domain: Domain) -> list[Factor]:
    return [
        Factor(domain.scope(f["variables"]), np.nan_to_num(np.array(f["log_values"], float), nan=-np.inf))
        for f in files.read_json(path)["factors"]
    ]


def write_arrays(path: str, **arrays: Any) -> None:
    with files.replacing(path) as file:
        np.savez(file, **arrays)


def read_arrays(path: str) -> dict[str, Array]:
    with np.load(io.BytesIO(files.read(path))) as stored:
        return dict(stored)


def _write_annealing(state: str, domain: Domain, annealing: Annealing) -> None:
    write_model(files.join(state, "reference.json"), domain, annealing.reference)
    write_arrays(files.join(state, "annealing.npz"), se=annealing.se, margins=join(annealing.margins or []))


def _read_annealing(state: str, domain: Domain, model: Model) -> Annealing:
    arrays = read_arrays(files.join(state, "annealing.npz"))
    margins = Stack(domain.shape, model.generators).split(arrays["margins"]) if len(arrays["margins"]) else None
    return Annealing(read_model(files.join(state, "reference.json"), domain), float(arrays["se"]), margins)


def save(fit: Fit, folder: str) -> dict[str, Json]:
    """Returns the part of the manifest that `load` needs."""
    fitted, errors = fit.fitted, fit.stored_errors
    covariance = errors if isinstance(errors, Covariance) else None
    write_model(files.join(folder, "model.json"), fitted.domain, fitted.factors)
    if covariance:
        upper = covariance.matrix[np.triu(np.ones(covariance.matrix.shape, bool))]
        write_arrays(
            files.join(folder, "_state", "covariance.npz"),
            upper=upper,
            null=covariance.null,
            runaway=covariance.runaway,
            with_total=np.zeros(0) if covariance.with_total is None else covariance.with_total,
            total=covariance.total,
        )
    if fit.pooled_covariance is not None:
        write_arrays(files.join(folder, "_state", "pooled_covariance.npz"), matrix=fit.pooled_covariance)
    if isinstance(errors, DrawnErrors):
        write_arrays(
            files.join(folder, "_state", "drawn_errors.npz"), effects=errors.effects, log_total=errors.log_total
        )
    if fitted.annealing:
        _write_annealing(files.join(folder, "_state"), fitted.domain, fitted.annealing)
    return {
        "domain": fitted.domain.to_json(),
        "options": fitted.options.model_dump(
            mode="json", include=set(EngineOptions.model_fields) - {"offset"}, exclude_none=True
        ),
        "factors": [len(fitted.effects), len(fitted.known), len(fitted.zeros)],
        "structure": fitted.model.structure,
        "one_way": fitted.one_way,
        "total": fitted.total,
        "digest": str(fitted.digest),
        "covariance": bool(covariance),
        "pooled_covariance": fit.pooled_covariance is not None,
        "annealing": bool(fitted.annealing),
        "reading": rules_to_json(fit.reading),
        "drawn_errors": isinstance(errors, DrawnErrors),
        "strengths": fitted.strengths.to_json() if fitted.strengths else None,
    }


def load(folder: str, stored: Mapping[str, Json]) -> dict[str, object]:
    """The fields that a `Fit` has beyond those of any result."""
    domain, covariance, pooled = Domain.from_json(stored["domain"]), None, None
    if stored.get("pooled_covariance"):
        pooled = read_arrays(files.join(folder, "_state", "pooled_covariance.npz"))["matrix"]
    factors = read_model(files.join(folder, "model.json"), domain)
    first, second, _ = np.cumsum(stored["factors"])
    effects, known, zeros = factors[:first], factors[first:second], factors[second:]
    if stored["covariance"]:
        arrays = read_arrays(files.join(folder, "_state", "covariance.npz"))
        matrix = np.zeros((len(arrays["null"]),) * 2)
        matrix[np.triu(np.ones(matrix.shape, bool))] = arrays["upper"]
        covariance = Covariance(matrix + np.triu(matrix, 1).T, arrays["null"], bool(arrays["runaway"]))
        if len(arrays.get("with_total", ())):
            covariance = replace(covariance, with_total=arrays["with_total"], total=float(arrays["total"]))
    structure = tuple(
        tuple(Part(kind, tuple(variables), tuple(values)) for kind, variables, values in term)
        for term in stored.get("structure", ())
    )
    model = Model(len(domain), tuple(f.scope for f in effects), structure)
    options = EngineOptions.model_validate(stored["options"])
    one_way = [np.array(counts) for counts in stored["one_way"]]
    annealing = _read_annealing(files.join(folder, "_state"), domain, model) if stored.get("annealing") else None
    total, digest = stored["total"], int(stored["digest"])
    strengths = Strengths.from_json(stored["strengths"]) if stored.get("strengths") else None
    fitted = Fitted(domain, model, options, effects, known, zeros, one_way, total, digest, annealing, strengths)
    drawn = read_arrays(files.join(folder, "_state", "drawn_errors.npz")) if stored.get("drawn_errors") else {}
    return {
        "fitted": fitted,
        "stored_errors": DrawnErrors(**drawn) if drawn else covariance,
        "pooled_covariance": pooled,
        "reading": rules_from_json(stored.get("reading")),
    }
