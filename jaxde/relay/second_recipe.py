"""The recipe of `relay2`, as changes to that of `relay`. `recipe.py` explains each field."""

import dataclasses

from jaxde.relay.recipe import RELAY, Contender, Evals, Method, Part, PerDim, Ratio, Share, Votes

# Fits

# On residuals a descent finds the floor of its basin in a dozen steps, and so does most of the
# work. More variables have more minima, and a wide wrong one could draw the first few descents.
_VOTES_ON_A_FIT = Votes(least=PerDim(4, 1, beyond=4), per_dissent=2, most=PerDim(each=10))
_SHARE_ON_A_FIT = Share(usual=30)


def _on_a_fit(contender: Contender) -> Contender:
    if contender.method is not Method.DESCENT:
        return contender._replace(for_easy_problems=False)
    votes = contender.votes if contender.is_local else _VOTES_ON_A_FIT
    return contender._replace(share=_SHARE_ON_A_FIT, votes=votes)


_FOR_FITS = dataclasses.replace(
    RELAY,
    is_exacting=True,
    contenders=tuple(map(_on_a_fit, RELAY.contenders)),
    easy_dissents=3,  # a single peak already loses one descent in ten
    looks_around=False,  # the scout alone would cost several times the rest of an easy fit
    doubt_factor=3,
    hope=1e4,  # these descents do not crawl along valleys
    tiring=300,
    tiring_with_gradients=300,
)


# Any other objective

_SCOUT = next(each for each in RELAY.contenders if each.part is Part.SCOUT)
# Where all descents agree, only a narrow well can be lower, and even points find that best.
_SAMPLE = Contender(
    Method.SAMPLE,
    Part.SCOUT,
    Share(with_restarts=0, usual=1),
    cost=Evals(points=PerDim(512, -128, beyond=2, up_to=4)),
    least=Evals(points=PerDim(32)),
    votes=_SCOUT.votes,
    for_easy_problems=True,
)


# In a few variables, starts that are spread out cover the box, and six are as sure as `relay`'s
# nine. In more they are little better than random ones, so the number rises to nine again.
_DESCENTS_THAT_CONFIRM = PerDim(6, 1, beyond=4, up_to=7)


def _in_general(contender: Contender) -> Contender:
    if contender is _SCOUT:
        return contender._replace(part=None, for_easy_problems=False)
    if contender.part is Part.RANDOM_DESCENT:
        return contender._replace(
            share=contender.share._replace(with_restarts=4),  # the best on peaks with no trend
            votes=contender.votes._replace(least=_DESCENTS_THAT_CONFIRM),
        )
    if contender.method is Method.LARGER_CMAES and not contender.is_local:
        # It is the best on rugged objectives, but in a small budget only if it starts early.
        return contender._replace(share=Share(usual=3), least=Evals(learnings=2))
    if contender.method is Method.LARGEST:  # which must not be crowded out by that
        return contender._replace(share=Share(usual=10))
    if contender.method is Method.LSRTDE:  # it fits only into a nearly whole budget, so goes early
        return contender._replace(share=Share(usual=40))
    if contender.method is Method.COSHADE:  # a DE is the best where variables differ in kind
        return contender._replace(share=contender.share._replace(with_restarts=4))
    return contender


RELAY2 = dataclasses.replace(
    RELAY,
    contenders=(*map(_in_general, RELAY.contenders), _SAMPLE),
    is_exacting=True,
    for_fits=_FOR_FITS,
    resampling_costs=3,  # it would creep along a curved valley for the whole budget
    doubt_factor=3,  # where there is doubt, no fewer descents than in `relay`
    larger_size=Ratio(1, 1),  # at D = 20, half as many again cannot finish in 1,000 D evaluations
)
