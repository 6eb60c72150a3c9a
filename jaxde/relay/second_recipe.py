"""The recipe of `relay2`, as changes to that of `relay`. `recipe.py` explains each field."""

import dataclasses

from jaxde.relay.recipe import RELAY, Contender, Method, PerDim, Share, Votes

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
    contenders=tuple(map(_on_a_fit, RELAY.contenders)),
    easy_dissents=3,  # a single peak already loses one descent in ten
    looks_around=False,  # the scout alone would cost several times the rest of an easy fit
    doubt_factor=3,
    hope=1e4,  # these descents do not crawl along valleys
    tiring=300,
    tiring_with_gradients=300,
)

RELAY2 = dataclasses.replace(RELAY, for_fits=_FOR_FITS)
