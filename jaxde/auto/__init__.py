"""`relay`, the default search: methods compete for the budget, and vote on the answer.

docs/default-search.md explains the design, and the words that these files use.

    contenders.py     the two tables of who competes
    recipe.py         the numbers that the rules use, each with its reason
    contest.py        the recipe, worked out for one job
    standings.py      what a run remembers
    attempts.py       a search, then a descent, then a mean
    turns.py          whose turn it is
    briefs.py         where an attempt starts, and what it may spend
    giving_up.py      when a population is stopped
    votes.py          who leads, and how sure that is
    ending.py         when the run ends, and its status
    policy.py         all this as a `Policy`
    stages/           the methods other than descents, and the decision between them
"""
