"""`relay`, the default search: methods compete for the budget, and vote on the answer.

docs/default-search.md explains the design, and the words that these files use. The numbers were
tuned together on the suites in experiments/default. A change to any needs a new `Relay.revision`.

    contest.py     who competes in a job
    standings.py   what a run remembers
    attempts.py    a search, then a descent, then a mean
    votes.py       who leads, and how sure that is
    turns.py       whose turn it is
    briefs.py      where an attempt starts, and what it may spend
    giving_up.py   when a population is stopped
    ending.py      what follows an attempt: why a run ends, and its status
    policy.py      all this as a `Policy`
    stages/        the methods other than descents, and the decision between them
"""
