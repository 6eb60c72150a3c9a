"""`relay`, the default search: whole methods compete for the budget, and vote on the answer.

**Who competes.** A *contender* is a method with a place to start, such as a descent from a random
point, a short episode of plain DE, or CMA-ES near the best point. `recipe.py` lists them, and holds
every number that the rules use. `contest.py` picks those that suit a job.

**An attempt** is one search by one contender, then a descent if its point has not settled, and
under noise a mean of fresh values (`attempts.py`). The first attempt is the *opening*: one random
population, and a descent from its best member or from `x0`. The best attempt so far is the
*leader*. What a run remembers between stages is its `Standings` (`standings.py`).

**Whose turn it is.** Each contender has a share of the budget, which grows with its wins. The next
attempt goes to the one that has had the least of its share (`turns.py`). A *brief* tells it where
to start and how much it may spend (`briefs.py`).

**When an attempt is given up.** A population is stopped when it cannot catch up with the leader,
is lost in noise, crawls or stalls, or runs into the *reserve*: the end of the budget, which is kept
to refine the best point (`giving_up.py`). A descent stops by its own rules (`stages/sqp/`).

**When the answer is confirmed.** An attempt that ends at the leader's place or value *votes* for
it. One that ends elsewhere is a *dissent*, and more votes are then needed. One that beats the
leader takes its place, and cancels the votes. The votes that were cast, as a share of those that
are needed, are the *confidence* (`votes.py`).

**When a run ends** (`ending.py`):

| why | status |
|---|---|
| The confidence is 1, and not by descents alone. Never so with `restarts=True`. | CONVERGED |
| No contender can start any more. As a rule, too little of the budget is left. | see below |
| Under noise, only the reserve is left. | see below |
| The box is a single point. | CONVERGED |
| A value has reached `target`. Under noise it must be a mean. | TARGET |

A run that ends unconfirmed is still CONVERGED if it has enough votes to be trusted, and otherwise
has the status BUDGET. Whatever the reason, NO_FINITE_VALUE, INFEASIBLE or FLAT takes the place of
these if it applies. Before a run ends short of its target, a best point that has not settled is
refined once by CMA-ES, and under noise the leader gets a last, long mean. Any polish comes after.

`policy.py` joins these rules to the rest of jaxde, and `stages/` has the methods themselves. The
rules are plain `jax.numpy` for one run. They compute both sides of every choice and then pick one,
since many runs go through them at once.
"""
