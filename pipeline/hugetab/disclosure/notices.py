"""The notices of `risk`."""

from hugetab.notices import notice


@notice("serious")
def risk_model_unsuited(statistic: float, was_chosen: bool) -> str:
    fault = "underfits, so the risk is overstated" if statistic > 0 else "overfits, so the risk is understated"
    cure = "No model within reach does better; use fewer or coarser keys." if was_chosen else "Set `choose: true`."
    return f"For this purpose the model {fault}: its bias statistic is {statistic:.1f}, and should be within ±2. {cure}"


@notice("caution")
def risk_ignores_design(is_clustered: bool) -> str:
    return (
        "The weights shape the model, but the risks and the bias statistic take everyone to have had the same chance "
        f"of being sampled{', and independently of their cluster' * is_clustered}. Where that chance was higher, so is "
        "the risk. Assess such strata apart, with input.where."
    )


@notice("serious")
def risk_not_converged() -> str:
    return "The fit did not converge, so these risks are not those of its model."
