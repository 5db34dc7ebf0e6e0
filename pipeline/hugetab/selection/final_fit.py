def fit_cost(problem, model):
    return 0.0


def with_engine(problem):
    return problem.options
