"""Laws as users write them: subclasses of SciPy's that define whichever methods they know."""

import numpy as np
from scipy import stats


def own(methods, low=-np.inf, high=np.inf):
    """A frozen law with these methods, such as ``{"_pdf": f}``, each a function of one argument."""
    hooks = {name: _as_method(function) for name, function in methods.items()}
    return type("Own", (stats.rv_continuous,), hooks)(a=low, b=high, name="own")()


def own_discrete(methods, low=0, high=np.inf):
    """The same on the whole numbers, with methods such as ``"_pmf"``."""
    hooks = {name: _as_method(function) for name, function in methods.items()}
    return type("Own", (stats.rv_discrete,), hooks)(a=low, b=high, name="own")()


def _as_method(function):
    def method(self, x):
        return function(x)

    return method


def only(law, *names):
    """``law`` with nothing but the named methods, such as ``"_pdf"``."""
    return own({name: getattr(law, name[1:]) for name in names}, *law.support())


def capped(law, cap, *names):
    """min(X, cap). The mass at the cap shows only as a cdf that stops short of 1."""
    methods = {name: getattr(law, name[1:]) for name in names}
    if "_ppf" in names:
        methods["_ppf"] = lambda q: np.minimum(law.ppf(q), cap)
    return own(methods, law.support()[0], cap)


def zeros(p, law):
    """0 with chance p, and otherwise ``law``."""
    low, high = law.support()

    def ppf(q):
        below = (1 - p) * law.cdf(0)
        level = np.where(q < below, q, q - p).clip(0) / (1 - p)
        return np.where((below <= q) & (q <= below + p), 0.0, law.ppf(level))

    methods = {
        "_pdf": lambda x: (1 - p) * law.pdf(x),
        "_cdf": lambda x: p * (x >= 0) + (1 - p) * law.cdf(x),
        "_ppf": ppf,
    }
    return own(methods, min(low, 0), max(high, 0))


def mix(p, usual, rare):
    """``rare`` with chance p, and otherwise ``usual``."""

    def blend(name):
        return lambda self, x: (1 - p) * getattr(usual, name)(x) + p * getattr(rare, name)(x)

    def rvs(self, size=None, random_state=None):
        first, second = (law.rvs(size=size, random_state=random_state) for law in (usual, rare))
        return np.where(random_state.random(size) < p, second, first)

    hooks = {f"_{name}": blend(name) for name in ("pdf", "cdf", "sf")}
    hooks |= {"_munp": blend("moment"), "_rvs": rvs}
    ends = np.array([usual.support(), rare.support()])
    return type("Mix", (stats.rv_continuous,), hooks)(a=ends.min(), b=ends.max(), name="mix")()


def blend(parts, *names, low=-np.inf, high=np.inf):
    """A mixture of (weight, law) pairs, with nothing but the named methods."""

    def method(name):
        return lambda x: sum(weight * getattr(law, name[1:])(x) for weight, law in parts)

    make = own_discrete if "_pmf" in names else own
    return make({name: method(name) for name in names}, low, high)


def grid(law, m):
    """m evenly spread quantiles, as observations."""
    return law.ppf((np.arange(m) + 0.5) / m)
