"""Exponential tilting of SciPy laws (chapter 5).

Tilting a law by θ multiplies its density by exp(θx − κ(θ)), where κ(θ) = log E exp(θX).
`family_of` turns a law into its `TiltFamily`, which gives κ, its derivatives and the tilted
laws: in closed form for the usual families, by sums or quadrature for the others.
"""

from rarelib.core._tilting.base import Cumulants as Cumulants
from rarelib.core._tilting.base import TiltFamily as TiltFamily
from rarelib.core._tilting.lookup import family_of as family_of
from rarelib.core._tilting.lookup import light_tailed as light_tailed
from rarelib.core._tilting.roots import increasing_root as increasing_root
from rarelib.core._tilting.roots import lundberg as lundberg
from rarelib.core._tilting.roots import saddlepoint as saddlepoint
