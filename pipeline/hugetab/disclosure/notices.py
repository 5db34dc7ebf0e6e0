"""The notices of `risk`."""

from hugetab.notices import notice


@notice("serious")
def risk_model_unsuited(statistic: float, was_chosen: bool) -> str:
    fault = "underfits, so the risk is overstated" if statistic > 0 else "overfits, so the risk is understated"
    cure = "No model within reach does better; use fewer or coarser keys." if was_chosen else "Set `choose: true`."
    return f"For this purpose the model {fault}: its bias statistic is {statistic:.1f}, and should be within ±2. {cure}"


@notice("caution")
def risk_ignores_design() -> str:
    return (
        "The risks allow for the weights, but take everyone to have been sampled independently of their cluster. "
        "If the keys include small areas that were sampled whole, the risk there is higher."
    )


@notice("serious")
def risk_not_converged() -> str:
    return "The fit did not converge, so these risks are not those of its model."
