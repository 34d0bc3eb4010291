"""Pick the way to tilt a given law."""

from rarelib.core import _laws as laws
from rarelib.core._tilting import closed_form
from rarelib.core._tilting.base import TiltFamily
from rarelib.core._tilting.continuous import Continuous
from rarelib.core._tilting.discrete import Lattice, Table
from rarelib.core._types import Law

_HEAVY_TAIL_REMEDY = (
    "Use a heavy-tail method: sum_tail, compound_tail and ruin_probability pick one "
    "(Asmussen–Kroese, or the Pollaczek–Khinchine sum) with method='auto'."
)


def family_of(law: Law) -> TiltFamily:
    """Return the tilts of a law that `frozen` or `frozen_or_observed` has accepted."""
    if known := closed_form.BY_FAMILY.get(laws.family(law)):
        return known(law)
    if table := laws.atoms(law):
        return Table(law, *table)
    return Lattice(law) if laws.is_discrete(law) else Continuous(law)


def light_tailed(name: str, law: Law) -> TiltFamily:
    """Like `family_of`, for a method that cannot work on a heavy right tail."""
    family = family_of(law)
    if family.heavy:
        raise ValueError(
            f"{name} has a heavy tail, {laws.describe(law)}: its moment generating function is "
            f"infinite, so it cannot be tilted upwards. {_HEAVY_TAIL_REMEDY}"
        )
    if family.hides_mass():
        raise ValueError(
            f"The density of {name} does not integrate to 1, as when a cap makes an atom, so it "
            "cannot be tilted; use method='auto', or pass a table of values."
        )
    return family
