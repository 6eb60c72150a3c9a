"""`relay` and `relay2`, the default search: methods compete for the budget, and vote on the answer.

**Who competes.** A *contender* is a method with a place to start, such as a descent from a random
point, a short search by plain DE (the *scout*), or CMA-ES near the best point. `recipe.py` lists
them, with the numbers of the rules below. `contest.py` picks those that suit a job.

**An attempt** is one search by one contender, then a descent unless its point has settled, and
under noise a mean of fresh values (`attempts.py`). The first attempt is the *opening*: one random
population, and a descent from its best member or from `x0`. The best attempt so far is the
*leader*. An attempt that follows `x0` is the exception: it can give the result, but does not lead,
so the others vote among themselves. A run remembers all this in its `Standings` (`standings.py`).

**Whose turn it is.** Each contender has a share of the budget, which grows with its wins. The next
attempt goes to the one that has had the least of its share (`turns.py`). As long as all attempts
agree, only random descents and the scout take part, unless there is noise or there are restarts.
A *brief* tells the attempt where to start and how much it may spend (`briefs.py`).

**When an attempt is given up.** A population is stopped when it cannot catch up with the leader or
has arrived there, is lost in noise, crawls, stalls, or runs into the *reserve*: the end of the
budget, which is kept to refine the best point (`giving_up.py`). It also ends by its own stop rule,
at the target, or when its allowance is spent. `stages/sqp/descent.py` lists how a descent ends.

**When the answer is confirmed** (`votes.py`). An attempt from a random start, other than the
opening, *votes* for the leader if it ends at the same place or value. Otherwise it is a *dissent*,
and its own contender then needs more votes. A better point somewhere else becomes the leader, and
all earlier votes turn into dissents. Twice the votes are needed for a leader on a bound or on a
plateau. The *confidence* is the sum of each contender's votes over those that it would need alone.
On an easy problem, six descents and one scout give 6/9 + 1/3 = 1.

**A run ends** (`ending.py`) when one of these holds:

- The confidence is 1, and a search other than a descent has been tried, if one fits the budget.
  With `restarts=True` this ends nothing.
- No contender can start. As a rule, too little of the budget is left for even a short descent.
- Under noise, only the reserve is left.
- The box is a single point.
- A value has reached `target`. Under noise it must be a mean.

Except at the target, two things come before the end, if they fit. A best point that has not settled
is *refined*: CMA-ES searches closely around it. Under noise, the leader gets a last, long mean.

**Its status** is the first of these that applies:

| status | when |
|---|---|
| NO_FINITE_VALUE, INFEASIBLE | The best point has no finite value, or breaks a constraint. |
| TARGET | It has reached the target. |
| FLAT | The opening saw one value only. It then draws anew, until the budget ends. |
| CONVERGED | It is *trusted*, by two votes and a confidence of 1/4. A confirmed run always is. |
| BUDGET | It had to end with less than that. |

**`relay2`** is the same code with another recipe (`second_recipe.py`). Its rules differ in this:

- Random descents start far from each other, and an even sample looks around in the scout's place.
- An attempt that never leaves a plateau is no dissent.
- Descents end exactly on bounds and equalities, follow cusps, and allow for rounding at a kink.
- Under noise, refinements get the rest of the budget, and their centres are averaged.
- On residuals the descent is `stages/marquardt.py`. Four votes confirm an easy *fit*, the opening's
  among them, and the others take part only after several dissents.
- With integers, local descents first try each integer of a new leader one step down and one up.
- After that, or on a fit, a leader with two votes is also confirmed by standing for long.
- With restarts, CMA-ES samples in two other ways (`stages/strategies.py`), and gets more turns.

`local.py` makes one descent alone. `policy.py` joins these rules to the rest of jaxde, and
`stages/` has the methods themselves. The rules are plain `jax.numpy` for one run. They compute both
sides of every choice and then pick one, since many runs go through them at once. Python drives the
stages, and compiles each one when a run first asks for it.

Words from the rest of jaxde:

- D is the number of variables, and N the population, by default 10 + 2 D.
- An *episode* is the life of one population. Its *spread* is its largest value less its least.
- It has *settled* when it has shrunk to a point with one value, and has *stalled* after 50 + 10 D
  generations without progress (`algorithms/settling.py`). A descent has settled at a smooth
  minimum.
- Two points are at the same *place* if they agree to a relative 1e-3.
- A variable is *free* unless its bounds are equal. It is *held* if it is not free, or an integer.
- An objective *on the host* is Python code. It has no gradient, and may have undeclared noise.
- The *polish* is a last descent that the user may ask for. It follows all this.
"""
