"""Every constant that picks a search's algorithm or ends one of its loops, and what set it.

    timed       from timings on two cores of the networks, the binary sets, GSS, ACS and the simulated files
    compared    from the criterion and the held-out score that other values gave on those files
    memory      so that one task's arrays fit a small worker
    guard       a bound that a sound search does not reach
    judged      by reasoning alone; no measurement stands behind it

Work is counted in operations, each about a nanosecond of one core.
"""

# The plan
TEXTBOOK_VARIABLES = 10  # judged: the published tables have at most 8
TEXTBOOK_CELLS = 1 << 16  # timed: up to here, refitting every move takes seconds
CHEAP_PASS = 200_000  # timed: occupied cells up to which a pass for each decomposable move is affordable
COSTLY_PASS = 1 << 22  # timed: occupied cells from which a round of logits takes minutes, and one of refits seconds
FEW_VARIABLES = 50  # judged: up to which the model's own tables can be had for every addition
BATCH_SHARE = 0.6  # judged: of a round's best gain, that its other decomposable moves must reach
MOST_PARTNERS = 200  # timed: with more variables, each is screened against half this many and its near neighbours
SAMPLED_VARIABLES = 200  # timed: the widest tangled model whose final fit is sampled; `dna` has 180 and takes 25 s
SAMPLED_AFTER_PSEUDO = 100  # the same after a pseudo-lasso or a stochastic search, as it was released
NOTABLE_CHANCE = 0.1  # judged: of the edges (or of 100), that chance alone may explain before a warning says so

# The budget
BASE_WORK = 1e11  # timed: about a minute, in which the binary sets and the surveys run out of moves
WORK_A_CODE = 2e4  # timed: more for each variable of each occupied cell, so that 1,000 variables end by themselves
SLOWER_WAY = 10  # judged: times the budget, for a way that the user chose, or one that refits every move
ROUND_WORK = 1e10  # judged: a round of logits, so that progress is saved and shown every few seconds
STRETCH_WORK = 1e9  # judged: the same for one chain of a stochastic search
OPERATIONS_A_SECOND = 1e9  # timed: of one core, as in an exact fit; the least that `max_seconds` counts on
QUIET_SECONDS = 2  # judged: between lines of progress

# What scorers expect their work to cost: all timed, and right to within about three times
COUNT_COST = 2  # to add a cell to a margin
MOVE_COST = 2e4  # of the Python that handles one candidate
TREE_COST = 2e4  # to triangulate and cost a model, for each pair of variables
USUAL_SWEEPS = 10  # of scaling, in a refit
SWEPT_COST = 6  # for each cell that a sweep visits
SCALING_COST = 6e4  # of the Python that scales one generator
LOGIT_PASSES = 30  # over the cells, to answer for one variable
USUAL_EM_STEPS = 30
RECORD_WORK = 100  # of an E-step, for each variable of a record

# What the final fit is expected to cost: likewise
FACTORISING = 1 / 30  # for each cube of the parameters
NEWTON_SWEEPS = 400  # of the junction tree, with standard errors
SCALING_SWEEPS = 600  # without, since scaling alone must then go all the way
LISTED_COST = 30  # for each term and cell of the whole table
PSEUDO_COST = 1000  # for each term and occupied cell
SAMPLED_COST = 2000  # for each term and unit
FEWEST_UNITS = 10_000  # a smaller table takes as many draws as this one

# Sharing a round among workers. It depends on the work alone, so any cluster gives the same answer.
TASKS = 16  # judged: enough to even out two to eight workers
TASK_WORK = 1e7  # timed: below this, sending a task costs more than doing it

LOGIT_COST = 3e6  # of the Python that asks one variable
MOST_REFUSALS = 6  # guard
THINNED_CELLS = 1 << 16  # timed
CLEAR_GAIN = 6.0  # in BIC: strong evidence, on the scale of Kass and Raftery (1995)
MOST_LAST_FITS = 2  # after the first, each with the absent pairs that the one before showed to pay
# Sizes
DENSE_CELLS = 1 << 22  # memory: a larger margin is counted sparsely
SCREENED_CELLS = 1 << 16  # memory: of one candidate's table in a screen
NEIGHBOURHOOD_CELLS = 1 << 17  # memory: of a variable and its neighbours in a stochastic search
LOGIT_ENTRIES = 1 << 22  # memory: of one logit's information
LOGIT_LEVELS = 500  # memory: of a variable with a logit of its own, which has a chance for each level and cell
LOGIT_BLOCK = 1 << 14  # timed: cells at a time, which then stay in the cache
PROJECTED = 4  # timed: a logit works on its own margin if that has at most this many times the occupied cells
RANKED_PARAMETERS = 2000  # timed: up to here a test's df are an exact rank
MOST_TERMS = 100_000  # guard: of a hierarchical model whose next terms are listed

# Screens and shortlists. They can lose a good move, but cannot let a bad one in.
UNDERSTATEMENT = 4.0  # compared: how far a screen may fall short of the statistic
DOUBT = 1.3  # compared: how far a score or Wald statistic may be from the refit's
RARE_VARIANCE = 0.25  # compared: added to each cell's, so that one stray unit does not lead the shortlist
SHORTLIST_COLUMNS = 24  # timed: that the candidates of one variable add to its design
SHORTEST_LIST = 4  # judged: candidates, however many columns they have
SCREENED_MOVES = 16  # timed: additions, and drops, that a round of screened refits fits
DRAWS_A_UNIT = 4  # judged: from the model, to screen those additions
MOST_DRAWS = 1 << 17  # timed
SCREEN_SWEEPS = 20  # judged: of scaling, for the model that is drawn from

# Conditional logits
RIDGE = 0.02  # judged: a prior SD of 7 keeps the coefficients of empty cells finite, and barely moves the rest
LOGIT_TOLERANCE = 0.02  # judged: of one parameter's price
LOGIT_STEPS = 40  # guard
ADDITIONS_A_ROUND = int(__import__("os").environ.get("K", 3))  # compared: for one variable
MOST_DROPS = 2  # guard: a term that has gone this often does not come back
DETERMINED = 0.02  # judged: a logit that leaves less than this share of the entropy can judge no drop

# Exact refits
COMPONENT_WORK = 3e7  # timed: cells a sweep, of the largest prime component that is refitted
REFIT_WORK = 5e7  # timed: cells swept, after which a log-likelihood within 1 of its limit will do
MOST_SWEEPS = 500  # guard
SCREENED_WORK = 1e6  # timed: cells a sweep, up to which screened refits follow the logits
OVERSHOOT = 2  # judged: times that, for the model after one of their moves

# With gaps
EM_TREE_CELLS = 1 << 21  # memory
COMPLETED_CELLS = 100_000  # judged: that a small table's completions are drawn up to
MOST_COMPLETIONS = 10  # judged: of each record
COMPLETED_SHARE = 0.8  # judged: as BATCH_SHARE, on a completed table
ROUND_EM_STEPS = 60  # guard
MOST_EM_ROUNDS = 12  # guard

# The paper's sampled search
SAMPLE_SHORTLIST = 900  # timed: parameters whose information a round takes
SAMPLE_TOLERANCE = 1e-2  # judged: in deviance
EXTREME = 4.0  # judged: beyond this, a coefficient makes its Wald statistic far too small
FADED = 0.01  # judged: of all the rounds' gains; a round that gains less, and less than the noise, is the last

# The smoothed search
TRIED_VARIANCES = tuple(4.0**k / 2 for k in range(-9, 2))  # judged: above 2, one stray unit would pass for evidence
SMOOTHED_TOLERANCE = 1e-3  # judged: in deviance for each effective parameter
SPECTRUM_COST = 100  # timed: of a step, for each cell of a term
EVIDENCE_COST = 1e6  # timed: of weighing one term
SMOOTHED_FADED = 1e-3  # judged: of all the additions' gains; after a round that gains less, no new term comes
SMOOTHED_FIT_PASSES = 600  # timed: what the final fit costs, with its errors

NOTABLE_EFFECT = 1.5  # judged: times the mean design effect, at which a 5% test rejects twice as often

# The lasso
SHRINK = 0.85  # judged: of the penalty, from one point to the next
PATIENCE = 3  # judged: models past the best, after which the path stops
FOLDS = 5  # judged: the custom
LASSO_TOLERANCE = 1e-3  # judged: of the optimality conditions, relative to the penalty
LASSO_POINTS = 60  # guard
LASSO_LEVELS = 4000  # memory: the gradient of every pair is one matrix
LASSO_PARAMETERS = 6000  # memory
