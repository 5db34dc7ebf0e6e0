"""A survey's weight and design. A column is surely the weight if a codebook says so, replicates follow it, or its
name is borne out: by a mean of 1, or by strata and PSUs beside it."""

import glob
import re
from collections.abc import Sequence

import numpy as np

from hugetab.kernels import Array
from hugetab.plain import Json
from hugetab.reading.profiling import vocabulary
from hugetab.reading.profiling.columns import MOST_NUMBERS
from hugetab.reading.profiling.looking import Looked, Texts
from hugetab.reading.profiling.proposal import IN_USE, Answer, Proposal, Role, Setting
from hugetab.reading.sums.keys import groups
from hugetab.wording import some

SAMPLE_ROWS = 5000
NEAR = 0.25  # how far, relatively, a mean of replicates or their spread may be from what their kind gives
DESIGN = {"strata": "the strata", "psu": "the sampling units", "fpc": "the population sizes"}


def _could_be_weight(texts: Texts) -> bool:
    """A few may be negative, as in the early CPS."""
    is_number = texts.is_numeric and not (texts.is_worded or texts.is_padded or texts.is_named("level"))
    return is_number and bool(texts.counts[texts.numbers < 0].sum() < texts.rows / 10)


def _has_mean_one(texts: Texts) -> bool:
    is_varied = len(texts.known) > MOST_NUMBERS and not texts.symbols and not texts.is_whole
    return is_varied and abs(texts.numbers @ texts.counts / texts.counts.sum() - 1) < 0.01


def _numbered_series(looked: Looked) -> dict[str, list[str]]:
    """Columns of numbers whose names differ only in a number, by a pattern that finds them."""
    series: dict[str, list[str]] = {}
    for name, texts in looked.texts.items():
        stem = re.fullmatch(r"(.*?)\d+(\D*)", name)
        if stem and texts.is_numeric and not texts.symbols and not texts.is_worded:
            series.setdefault(f"{glob.escape(stem[1])}[0-9]*{glob.escape(stem[2])}", []).append(name)
    return {pattern: names for pattern, names in series.items() if len(names) > 1}


def _factors(replicates: Array, weights: Array) -> Array | None:
    """Replicate ÷ weight, if the replicates scatter about the weight in every row."""
    rows = np.flatnonzero((weights > 0) & np.isfinite(replicates).all(axis=0))
    if len(rows) < 2:
        return None
    factors = replicates[:, rows] / weights[rows]
    error = factors.std() / np.sqrt(len(factors))
    means = replicates[:, rows].mean(axis=0)
    misses = np.sqrt(np.mean((factors.mean(axis=0) - 1) ** 2))
    is_centred = abs(factors.mean() - 1) < NEAR / 2 and misses < min(1.5 * error + NEAR / 10, 2 * NEAR)
    is_flat = np.ptp(weights[rows]) == 0 or np.ptp(means) == 0
    return (
        factors
        if is_centred and factors.std() > 0 and (is_flat or np.corrcoef(means, weights[rows])[0, 1] > 0.5)
        else None
    )


def _replicate_kind(factors: Array) -> dict[str, Json] | None:
    """From how often a replicate drops a row, and how far it moves the weight."""
    count, dropped, spread = len(factors), float(np.mean(factors == 0)), float(np.mean((factors - 1) ** 2))

    def is_near(found: float, expected: float) -> bool:
        return abs(found / expected - 1) < NEAR

    if is_near(dropped, 0.5) and np.mean(np.abs(np.abs(factors - 1) - 1) < NEAR) > 1 - NEAR / 2:
        return {"replicate_type": "brr"}
    if is_near(dropped, 1 / count) and is_near(spread, 1 / (count - 1)):
        return {"replicate_type": "jk1"}
    if dropped > NEAR and is_near(spread, 1):
        return {"replicate_type": "bootstrap"}
    moves = np.abs(factors - 1)
    if dropped < 1 / count and moves.std() < NEAR * moves.mean() and 0 < (rho := round(1 - spread**0.5, 1)) < 1:
        return {"replicate_type": "fay", "fay_rho": rho}
    if dropped < NEAR / 10 and 1 - NEAR < 4 * spread < 2 and count > 1 / NEAR**2:  # adjustments add to the ACS's 1
        return {"replicate_type": "sdr"}
    return None


def _replicates(looked: Looked, named: Sequence[str], proposal: Proposal) -> dict[str, tuple[str, Array | None]]:
    """Leave out each series of replicates. For each weight that one follows: its pattern and factors."""
    followed: dict[str, tuple[str, Array | None]] = {}
    for pattern, names in _numbered_series(looked).items():
        is_named = vocabulary.is_named(names[0], "replicate")
        is_weight = vocabulary.is_named(names[0], "weight") and not vocabulary.is_named(names[0], "body weight")
        replicates = np.array([looked.numbers(name)[:SAMPLE_ROWS] for name in names])
        if not (
            is_named or is_weight or (np.mean(replicates == 0) > 0 and len(looked.texts[names[0]].known) > MOST_NUMBERS)
        ):
            continue
        others = [name for name, texts in looked.texts.items() if name not in names and _could_be_weight(texts)]
        tried = {
            name: _factors(replicates, looked.numbers(name)[:SAMPLE_ROWS])
            for name in others
            if name in named or is_named
        }
        fitting = {name: factors for name, factors in tried.items() if factors is not None}
        if fitting:
            weight = min(fitting, key=lambda name: fitting[name].mean(axis=0).var())
            followed.setdefault(weight, (pattern, fitting[weight]))
        if fitting or is_named or (is_weight and len(names) > MOST_NUMBERS):
            reason = f"is a replicate of {weight}" if fitting else "is named like a replicate weight"
            proposal.roles |= dict.fromkeys(names, Role(reason))
            followed.setdefault("", (pattern, None))
    return followed


def _clusters(looked: Looked, design: dict[str, list[str]]) -> dict[str, str]:
    """The strata and PSUs, if there is one column for each, with no gaps, and strata have several PSUs."""
    chosen = {role: names[0] for role, names in design.items() if len(names) == 1 and role != "fpc"}
    if any(len(names) > 1 for names in design.values()) or any(looked.texts[name].gaps for name in chosen.values()):
        return {}
    if len(chosen) == 2:
        strata, psus = (looked.first[name] for name in chosen.values())
        if groups([strata, psus], len(psus.codes)).max() + 1 < 1.5 * len(strata.labels):
            return {}
    return chosen


def _proofs(looked: Looked, named: Sequence[str], followed: Sequence[str], has_clusters: bool) -> dict[str, str]:
    if stated := looked.given.weight or looked.source.weight:
        return {looked.source.column(stated): "as given" if looked.given.weight else "its codebook weights by it"}
    texts = looked.texts
    proofs = {name: "its mean is 1" for name in named if _has_mean_one(texts[name]) and len(named) == 1}
    if has_clusters and len(named) == 1 and not vocabulary.is_named(named[0], "body weight"):
        proofs[named[0]] = "it is the only weight beside the strata and PSUs"
    proofs |= {
        name: f"its title is {texts[name].title!r}"
        for name in named
        if vocabulary.is_titled(texts[name].title, "weight")
    }
    proofs |= dict.fromkeys(followed, "the replicates follow it")
    # Rows are persons wherever persons have a weight or a number.
    if len(named) > 1 or any(one.is_named("person number") for one in texts.values()):
        proofs = {name: proof for name, proof in proofs.items() if not texts[name].is_named("household")}
    return {name: proof for name, proof in proofs.items() if _covers_everybody(texts[name])}


def _covers_everybody(texts: Texts) -> bool:
    return not texts.gaps and bool((texts.numbers >= 0).all())


def _as_weight(texts: Texts) -> Answer:
    """Rows whose weight is a symbol or negative are outside the sample."""
    settings = [Setting("input", "weight", texts.name)]
    if odd := [text for text, number in zip(texts.counted, texts.numbers, strict=True) if not number >= 0]:
        settings.append(Setting("exclude", texts.name, odd))
    return Answer(texts.name, settings)


def _apply_replicates(pattern: str, factors: Array, proposal: Proposal) -> None:
    if kind := _replicate_kind(factors):
        proposal.set("replicates", pattern, f"{len(factors)} columns that scatter about the weight")
        for key, value in kind.items():
            proposal.set(key, value, "by how far they move it; check this against the survey's guide")
        return
    scale = float(f"{1 / len(factors) / np.mean((factors - 1) ** 2):.2g}")
    proposal.ask(
        f"What multiplier does the survey's guide give for the replicates {pattern}? Until then they are not used.",
        Answer(
            "as their spread suggests",
            [Setting("input", "replicates", pattern), Setting("input", "replicate_scale", scale)],
        ),
    )


def propose_design(looked: Looked, proposal: Proposal) -> None:
    """Gives their roles to the columns of the design."""
    texts = looked.texts
    named = [name for name, one in texts.items() if _could_be_weight(one) and one.is_named("weight")]
    followed = _replicates(looked, named, proposal)
    unfollowed = followed.pop("", ("", None))[0]
    named = [name for name in dict.fromkeys([*followed, *named]) if name not in proposal.roles]
    design = {
        role: [name for name, one in texts.items() if one.is_named(role) and name not in named] for role in DESIGN
    }
    clusters = _clusters(looked, design)
    sampling = [name for name in named if not vocabulary.is_named(name, "body weight")] or named
    proofs = _proofs(looked, sampling, list(followed), len(clusters) == 2)
    for role, names in design.items():
        proposal.roles |= dict.fromkeys(names, Role(f"is named like {DESIGN[role]}"))
    proposal.roles |= dict.fromkeys([*sampling, *proofs], Role("looks like a weight"))
    if len(proofs) != 1:
        unnamed = [name for name, one in texts.items() if _could_be_weight(one) and _has_mean_one(one)]
        if candidates := sorted(
            sampling or unnamed, key=lambda name: (name not in proofs, texts[name].is_named("household"))
        ):
            proposal.roles |= dict.fromkeys(candidates, Role("looks like a weight"))
            answers = [_as_weight(texts[name]) for name in candidates]
            proposal.ask(
                f"Is {some(candidates)} the survey's weight?" if len(answers) == 1 else "Which is the survey's weight?",
                *answers,
            )
    else:
        ((weight, proof),) = proofs.items()
        proposal.set("weight", weight, proof)
        proposal.roles[weight] = Role(IN_USE)
        pattern, factors = followed.get(weight, ("", None))
        if factors is not None:
            _apply_replicates(pattern, factors, proposal)
            return
        for role, name in clusters.items():
            proposal.set(role, name, "by its name or title, beside a sure weight")
            proposal.roles[name] = Role(IN_USE)
            del design[role]
    answers = [
        Answer(f"{name} holds {DESIGN[role]}", [Setting("input", role, name)])
        for role in design
        for name in design[role]
    ]
    if unfollowed and (proofs or sampling):
        answers.append(
            Answer("replicates, which need a replicate_type too", [Setting("input", "replicates", unfollowed)])
        )
    if answers:
        proposal.ask(
            "Do these describe the sample's design? Any may go with the weight, and corrects the errors.", *answers
        )
