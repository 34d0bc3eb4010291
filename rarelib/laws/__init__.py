"""The library's one view of a probability law, and the only code that questions SciPy's.

`as_law` turns whatever a user gives into a `Law`, once and at the door. Estimators ask that for
tails, quantiles, atoms, draws, moments and tilts, and for how far it can be trusted.

Read `_law.py` first. `_given.py` is the door. For a law with no closed form, `_scipy.py` reads
its functions, and `_survey.py`, `_tabulate.py` and `_quantile_table.py` make a table of them.
"""

from rarelib.laws._discrete import Table as Table
from rarelib.laws._given import as_law as as_law
from rarelib.laws._given import as_laws as as_laws
from rarelib.laws._given import columns_by_law as columns_by_law
from rarelib.laws._given import lists_laws as lists_laws
from rarelib.laws._given import require_non_negative as require_non_negative
from rarelib.laws._law import SIGNAL_TO_NOISE as SIGNAL_TO_NOISE
from rarelib.laws._law import Law as Law
from rarelib.laws._law import Layer as Layer
from rarelib.laws._normal_scores import FULL_REACH as FULL_REACH
from rarelib.laws._normal_scores import NormalScores as NormalScores
from rarelib.laws._normal_scores import scored as scored
from rarelib.laws._tilts import Cumulants as Cumulants
from rarelib.laws._tilts import SumSampler as SumSampler
from rarelib.laws._tilts import TiltOutOfReach as TiltOutOfReach
from rarelib.laws._tilts import Tilts as Tilts
from rarelib.laws._tilts import increasing_root as increasing_root
from rarelib.laws._tilts import light_tailed as light_tailed
from rarelib.laws._tilts import lundberg as lundberg
from rarelib.laws._tilts import saddlepoint as saddlepoint
from rarelib.laws._transforms import layer_of as layer_of
from rarelib.laws._transforms import root_of_step as root_of_step
