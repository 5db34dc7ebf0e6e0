"""Every constant that picks a search's algorithm or ends one of its loops, and what it protects.

Work is counted in operations, each about a nanosecond of one core. Nothing here depends on the machine, so a search
takes the same moves on any cluster.
"""

# The plan
TEXTBOOK_VARIABLES = 10  # up to which, and to this many cells, every move is refitted
TEXTBOOK_CELLS = 1 << 16
THINNED_CELLS = 1 << 16  # that logits and the smoothed search see, of a table with over twice as many
CHEAP_PASS = 200_000  # occupied cells up to which a pass for each decomposable move is affordable
BATCH_SHARE = 0.6  # of a round's best gain, that its other decomposable moves must reach
FEW_VARIABLES = 50  # up to which each candidate can have a junction tree of its own
MANY_VARIABLES = 200  # beyond which every pair is too many to smooth or to refit, and draws take too long
SAMPLED_AFTER_PSEUDO = 100  # the widest tangled model that is fitted on draws after a pseudo-lasso or stochastic search

# The budget
BASE_WORK = 1e11
WORK_A_CODE = 2e4  # more for each variable of each occupied cell
SLOWER_WAY = 10  # times the budget, for a way that the user chose, or one that refits every move
ROUND_WORK = 1e10  # of a round of logits, so that progress is saved and shown every few seconds
STRETCH_WORK = 1e9  # the same for one chain of a stochastic search
OPERATIONS_A_SECOND = 1e9  # the least that `max_seconds` counts on
QUIET_SECONDS = 2  # between lines of progress
TASKS = 16  # of a round: enough to even out two to eight workers
TASK_WORK = 1e7  # below this, sending a task costs more than doing it

# What scorers expect their work to cost, to within about three times
COUNT_COST = 2  # to add a cell to a margin
MOVE_COST = 2e4  # of the Python that handles one candidate
LOGIT_COST = 1e7  # of the Python that asks one variable
LOGIT_PASSES = 10  # over the cells, to answer for one variable
USUAL_SWEEPS = 10  # of scaling, in a refit
SWEPT_COST = 6  # for each cell that a sweep visits
SCALING_COST = 6e4  # of the Python that scales one generator
SPECTRUM_COST = 100  # of a smoothed step, for each cell of a term
EVIDENCE_COST = 1e6  # of weighing one smoothed term
USUAL_EM_STEPS = 30
RECORD_WORK = 100  # of an E-step, for each variable of a record

# What the final fit is expected to cost
FACTORISING = 1 / 30  # for each cube of the parameters
NEWTON_SWEEPS = 400  # of the junction tree, with standard errors
SCALING_SWEEPS = 600  # without, since scaling alone must then go all the way
LISTED_COST = 30  # for each term and cell of the whole table
PSEUDO_COST = 1000  # for each generator and occupied cell
SAMPLED_COST = 200  # for each generator and unit
RARE_COST = 1e4  # for each generator and parameter, since rare cells of the margins get draws of their own
FEWEST_UNITS = 100_000  # a smaller table takes as many draws as this one

# Sizes, which keep one task within a small worker's memory
DENSE_CELLS = 1 << 22  # a larger margin is counted sparsely
SCREENED_CELLS = 1 << 16  # of one candidate's table in a screen
NEIGHBOURHOOD_CELLS = 1 << 17  # of a variable and its neighbours in a stochastic search
LOGIT_ENTRIES = 1 << 22  # of one logit's information
LOGIT_LEVELS = 500  # of a variable with a logit of its own
RANKED_PARAMETERS = 2000  # up to which a test's df are an exact rank
MOST_TERMS = 100_000  # of a hierarchical model whose next terms are listed
EM_TREE_CELLS = 1 << 21

# Screens and shortlists. They can lose a good move, but cannot let a bad one in.
UNDERSTATEMENT = 4.0  # how far a screen may fall short of the statistic
DOUBT = 1.3  # how far a score or Wald statistic may be from the refit's
RARE_VARIANCE = 0.25  # added to each cell's, so that one stray unit does not lead the shortlist
SHORTLIST_COLUMNS = 24  # that the candidates of one variable add to its design
SHORTEST_LIST = 4  # candidates, however many columns they have
SCREENED_MOVES = 16  # additions, and drops, that a round of screened refits fits
DRAWS_A_UNIT = 4  # from the model, to screen those additions
MOST_DRAWS = 1 << 18
SCREEN_SWEEPS = 20  # of scaling, for the model that is drawn from

# Rounds of many moves
ADDITIONS_A_ROUND = 3  # for one variable
MOST_DROPS = 2  # a term that has gone this often does not come back
MOST_REFUSALS = 6  # in a round, of terms that the final fit could not hold
FADED = 0.01  # of all the rounds' gains: a round that gains less has faded
CLEAR_GAIN = 6.0  # in BIC, that an absent pair must reach: strong evidence, on the scale of Kass and Raftery (1995)
MOST_LAST_FITS = 2  # after the first, each with the absent pairs that the one before showed to pay

# Conditional logits
RIDGE = 0.02  # a prior SD of 7 keeps the coefficients of empty cells finite, and barely moves the rest
LOGIT_TOLERANCE = 0.02  # of one parameter's price
LOGIT_STEPS = 40
DETERMINED = 0.02  # a logit that leaves less than this share of the entropy can judge no drop

# Exact refits
COMPONENT_WORK = 3e7  # cells a sweep, of the largest prime component that is refitted
REFIT_WORK = 5e7  # cells swept, after which a log-likelihood within 1 of its limit will do
MOST_SWEEPS = 500
SCREENED_WORK = 1e6  # cells a sweep, up to which screened refits follow the logits
OVERSHOOT = 2  # times that, for the model after one of their moves

# With gaps
COMPLETED_CELLS = 100_000  # that a small table's completions are drawn up to
MOST_COMPLETIONS = 10  # of each record
COMPLETED_SHARE = 0.8  # as BATCH_SHARE, on a completed table
ROUND_EM_STEPS = 60
MOST_EM_ROUNDS = 12

# The paper's sampled search
SAMPLE_SHORTLIST = 900  # parameters whose information a round takes
SAMPLE_TOLERANCE = 1e-2  # in deviance
EXTREME = 4.0  # beyond this, a coefficient makes its Wald statistic far too small

# The smoothed search
TRIED_VARIANCES = tuple(4.0**k / 2 for k in range(-9, 2))  # above 2, one stray unit would pass for evidence
SMOOTHED_TOLERANCE = 1e-3  # in deviance for each effective parameter
SMOOTHED_FADED = 1e-3  # of all the additions' gains; after a round that gains less, no new triple comes

# The lasso
SHRINK = 0.85  # of the penalty, from one point to the next
PATIENCE = 3  # models past the best, after which the path stops
FOLDS = 5
LASSO_TOLERANCE = 1e-3  # of the optimality conditions, relative to the penalty
LASSO_POINTS = 60
LASSO_LEVELS = 4000  # every pair's gradient is held at once
LASSO_PARAMETERS = 6000

# When a notice is given
NOTABLE_CHANCE = 0.1  # of the edges (or of 100), that chance alone may explain
NOTABLE_EFFECT = 1.5  # times the mean design effect, at which a 5% test rejects twice as often
