"""The likeliest slips in each question, as edits of its solution: (name, right code, wrong code).

Those that a question's own hints warn of come first.
"""

_GUIDE = "np.append(1, onward / (onward + back))"
_UNWEIGHTED_PATH = ("no likelihood ratio", "return weight * (down", "return (down")
_NO_TRUE_REPAIR = ("the factor 1 - p dropped", "true, 1 - true)", "true, 1)")
_MISCOUNTED = ("one working disk too many", "(m - np.arange(k))", "(m + 1 - np.arange(k))")
_STRATA = "(np.arange(10) + rng.random((n, 10))) / 10"
_FORWARD = ("the conditional mean's drift", "(rho * sigmas[0]) ** 2 / 2", "sigmas[0] ** 2 / 2")
_SHIFT = "grid[np.argmax(payoff(grid) * np.exp(-(grid**2).sum(axis=1) / 2))]"
_AT_THE_BUFFER = (">= for >", "    below, slot =", "    buffer -= 1\n    below, slot =")
_TILT = "max(in_time, lundberg_root(rate, capacity))"
_ARRIVALS_FIRST = """
    state, backlog = np.zeros((2, n), dtype=int)
    while (below := np.flatnonzero(backlog <= buffer)).size:
        backlog[below] += rng.poisson(rates[state[below]] * np.exp(gamma)) - capacity
        state[below] = (rng.random((below.size, 1)) > thresholds[state[below]]).sum(axis=1)
    return np.exp(-gamma * backlog) * h[0] / h[state]
"""
_ONE_JUMP = "tail(alpha, scale, np.maximum(largest, x - rest))"
_YEAR = f"rate * {_ONE_JUMP}"
_PICKING = "special.softmax(kappa - theta * deadline)"
_MIXTURE = "special.logsumexp(theta * arrivals - kappa, b=chances, axis=1)"
_OWN_PART = "(theta * arrivals - kappa)[np.arange(n), culprit]"
_COPIES = "(due + rng.random(len(due))).astype(int)"
_GUESS = "y * sigma**y * np.exp(-(y**2) / (2 * left + 1 + y / np.log(sigma)))"
_DOUBTFUL = "(np.abs(surrogate) <= gap)"

# The chapters' own algorithms, changed only so far as to fit the question.
_FIXED_EFFORT = """
    states, weight = np.tile([1, 0], (n, 12, 1)), np.ones(n)
    for level in range(1, dyke + 1):
        y = states.reshape(-1, 2)
        while (running := np.flatnonzero((y[:, 0] > 0) & (y[:, 0] <= level))).size:
            y[running] = step(rng, y[running])
        passed = states[..., 0] > level
        weight *= passed.mean(axis=1)
        ranks = (rng.random((n, 12)) * passed.sum(axis=1)[:, None]).astype(int)
        picks = np.take_along_axis(np.argsort(~passed, axis=1), ranks, axis=1)
        states = states[np.arange(n)[:, None], picks]
    return weight * (states[..., 0] - dyke).mean(axis=1)
"""
_RESTART = """
    y, born, family, terms = np.tile([1, 0], (n, 1)), np.ones(n), np.arange(n), np.zeros(n)
    while family.size:
        before, y = y[:, 0], step(rng, y)
        now = y[:, 0]
        np.add.at(terms, family, np.maximum(now - dyke, 0))
        alive = np.flatnonzero((now >= born) & (now <= dyke))
        new = alive[now[alive] > before[alive]]
        rows = np.r_[alive, new]
        y, family, born = y[rows], family[rows], np.r_[born[alive], now[new]]
    return terms / 2.0 ** (dyke - 1)
"""
_EVALUATE_ALL = "    return (model(w) <= 0) * np.exp(beta**2 / 2 - w @ point)\n"
_THINNED = """
    terms, kept = np.zeros(n), rng.random(n) < 0.1
    terms[kept] = 10 * (model(w[kept]) <= 0)
    return terms * np.exp(beta**2 / 2 - w @ point)
"""

MUTANTS = {
    (1, "q1"): [
        (
            "the school formula",
            "2 * hazard / (a + np.sqrt(a**2 + 2 * b * hazard))",
            "(np.sqrt(a**2 + 2 * b * hazard) - a) / b",
        ),
        (
            "a form that divides by a",
            "2 * hazard / (a + np.sqrt(a**2 + 2 * b * hazard))",
            "2 * hazard / a / (1 + np.sqrt(1 + 2 * b * hazard / a**2))",
        ),
        ("b t² for its half", "2 * b * hazard", "4 * b * hazard"),
        ("a uniform for its logarithm", "rng.standard_exponential(n)", "rng.random(n)"),
    ],
    (1, "q2"): [
        ("survivors left out of the weight", "(1 - p) / (1 - q)", "1"),
        ("the factor 1 - p dropped", "(1 - p) / (1 - q)", "1 / (1 - q)"),
        ("too few failures", "q = k / len(p)", "q = 0.5 / len(p)"),
        ("== for >=", "axis=1) >= k", "axis=1) == k"),
        ("> for >=", "axis=1) >= k", "axis=1) > k"),
        ("no likelihood ratio", "return weight * (failed", "return (failed"),
    ],
    (1, "q4"): [
        ("pushed too hard", "np.full(k, 0.85)", "np.full(k, 0.9999)"),
        (
            "repairs left out of the weight",
            "np.where(fails, true, 1 - true) / np.where(fails, used, 1 - used)",
            "np.where(fails, true / used, 1)",
        ),
        _NO_TRUE_REPAIR,
        _MISCOUNTED,
        _UNWEIGHTED_PATH,
    ],
    (1, "q5"): [
        ("v(0) is not 0", "    guess[0] = 0\n", "    guess[0] = guess[1]\n"),
        ("the direct path alone", _GUIDE, "np.ones(k)"),
        ("fixed biasing", _GUIDE, "np.full(k, 0.97)"),
        _NO_TRUE_REPAIR,
        _MISCOUNTED,
        _UNWEIGHTED_PATH,
    ],
    (1, "q6"): [
        ("no covariance", " - 2 * ratio * covariance", ""),
        (
            "chapter 1's formula on the pairs",
            "    covariance =",
            "    b = b[: len(a)]\n    covariance =",
        ),
        (
            "the covariance over the pairs' count",
            "ratio * covariance",
            "ratio * covariance * len(b) / len(a)",
        ),
        ("n for n - 1", "a.var(ddof=1)", "a.var()"),
        ("the mean of the ratios", "a.mean() / b.mean()", "(a / b[: len(a)]).mean()"),
        ("not divided by the mean of B", " / abs(b.mean())", ""),
    ],
    (2, "q1"): [
        ("the variance for its root", "np.sqrt(variance)", "variance"),
        ("no correlation", " - 2 * rho * sigmas[0] * sigmas[1]", ""),
        ("the correlation's sign", "- 2 * rho * sigmas[0]", "+ 2 * rho * sigmas[0]"),
        (
            "the factor F2 dropped",
            "black(forwards[0], forwards[1],",
            "black(forwards[0] / forwards[1], 1,",
        ),
    ],
    (2, "q2"): [
        ("the control not centred", " - exchange_price(forwards, sigmas, rho)", ""),
        (
            "the wrong mean",
            "- exchange_price(forwards, sigmas, rho)",
            "- (forwards[0] - forwards[1])",
        ),
        ("the coefficient's sign", "payoff - covariance", "payoff + covariance"),
        (
            "the prices as the only control",
            "np.maximum(s1 - s2, 0) - exchange_price(forwards, sigmas, rho)",
            "s1 - s2 - forwards[0] + forwards[1]",
        ),
    ],
    (2, "q3"): [
        _FORWARD,
        ("the strata summed", "cost, x).mean(axis=1)", "cost, x).sum(axis=1)"),
        ("ten draws as ten terms", "cost, x).mean(axis=1)", "cost, x).ravel()[:n]"),
        ("the unconditional variance", "sigmas[0] * np.sqrt(1 - rho**2))", "sigmas[0])"),
        ("no strata", _STRATA, "rng.random((n, 11))"),
    ],
    (2, "q5"): [
        ("an optimiser stuck at the origin", _SHIFT, "np.zeros(2)"),
        ("no likelihood ratio", " * np.exp(theta @ theta / 2 - normals @ theta)", ""),
        ("a sign in the weight", "np.exp(theta @ theta / 2", "np.exp(-theta @ theta / 2"),
        ("the weight of the unshifted normals", "- normals @ theta", "- (normals - theta) @ theta"),
    ],
    (2, "q6"): [
        ("the width not matched", "width = 1.03 * np.sqrt(", "width = 1 + 0 * np.sqrt("),
        ("the position not matched", "x = centre + width", "x = width"),
        ("too narrow", "width = 1.03 *", "width = 0.8 *"),
        ("the width left out of the weight", "weight = width * np.exp", "weight = np.exp"),
        _FORWARD,
        ("no likelihood ratio", "x) * weight", "x)"),
    ],
    (3, "q1"): [
        ("the root at zero", "lowest, lowest + 5", "0, lowest + 5"),
        ("a fixed bracket", "lowest, lowest + 5", "0.01, 10"),
        (
            "the minimum for the root",
            "    return optimize.brentq(lambda t: rate",
            "    return lowest or optimize.brentq(lambda t: rate",
        ),
        ("the normal approximation", "rate * np.expm1(t) -", "rate * (t + t**2 / 2) -"),
    ],
    (3, "q2"): [
        _AT_THE_BUFFER,
        (
            "the wrong tilted mean",
            "rng.poisson(rate * np.exp(theta),",
            "rng.poisson(capacity * np.exp(theta),",
        ),
        ("no overshoot", "theta * backlog[over]", "theta * (buffer + 1)"),
        ("no likelihood ratio", "np.exp(slot * kappa - theta * backlog[over])", "1"),
    ],
    (3, "q3"): [
        _AT_THE_BUFFER,
        ("the factor of kappa dropped", "slot * kappa - theta", "-theta"),
        ("the Lundberg tilt always", _TILT, "lundberg_root(rate, capacity)"),
        ("aimed at the deadline always", _TILT, "in_time"),
        ("the deadline for the time of overflow", "slot * kappa", "slots * kappa"),
        ("one slot too many", "slot < slots", "slot <= slots"),
    ],
    (3, "q5"): [
        (">= for >", "(volume > limit)", "(volume >= limit)"),
        (
            "the count not tilted",
            "rng.poisson(tilted_rates(theta),",
            "rng.poisson(rate * tilted_rates(theta) / tilted_rates(theta).sum(),",
        ),
        (
            "the sizes not tilted",
            "rng.poisson(tilted_rates(theta),",
            "rng.poisson(tilted_rates(theta).sum() * shares,",
        ),
        ("no likelihood ratio", " * np.exp(tilted_rates(theta).sum() - rate - theta * volume)", ""),
    ],
    (3, "q6"): [
        (">= for >", "    state, backlog =", "    buffer -= 1\n    state, backlog ="),
        (
            "the arrivals of the old state",
            "(tilted(gamma) * h / h[:, None]).cumsum(axis=1)[:, :-1]\n",
            "(tilted(gamma) * h / h[:, None]).cumsum(axis=1)[:, :-1]\n" + _ARRIVALS_FIRST,
        ),
        ("the left eigenvector", "np.linalg.eig(tilted(gamma))", "np.linalg.eig(tilted(gamma).T)"),
        ("everything cancelled", " * h[0] / h[state]", ""),
        ("the eigenvector's ratio upside down", "h[0] / h[state]", "h[state] / h[0]"),
        ("no overshoot", "np.exp(-gamma * backlog)", "np.exp(-gamma * (buffer + 1))"),
    ],
    (4, "q1"): [
        (
            "one line times d",
            "for alpha, scale, rest, largest in without_each_line(alphas, scales, n, rng)\n    )",
            "for alpha, scale, rest, largest in [next(without_each_line(alphas, scales, n, rng))]\n"
            "    ) * len(alphas)",
        ),
        (
            "need not be the largest",
            f"{_ONE_JUMP}\n        for",
            "tail(alpha, scale, np.maximum(0, x - rest))\n        for",
        ),
        (
            "the other losses ignored",
            f"{_ONE_JUMP}\n        for",
            "tail(alpha, scale, x + 0 * rest)\n        for",
        ),
        (
            "Pareto for Lomax",
            "scales * rng.pareto(alphas, (n, len(alphas)))",
            "scales * (1 + rng.pareto(alphas, (n, len(alphas))))",
        ),
    ],
    (4, "q3"): [
        ("no arrays", "tail(alpha - 1, scale, x) -", "tail(alpha - 1, scale, max(x, 0)) -"),
        ("not divided by alpha - 1", "scale / (alpha - 1) * beyond", "scale * beyond"),
        ("the scale dropped", "scale / (alpha - 1) * beyond", "beyond / (alpha - 1)"),
        ("the width as the top", "scale, x + width)", "scale, width)"),
    ],
    (4, "q4"): [
        (
            "a uniform y with no strata",
            "    terms = np.zeros(n)\n",
            "    return width * total_terms(alphas, scales, x + width * rng.random(n), n, rng)\n",
        ),
        ("the constant part dropped", "terms += flat * tail(alpha, scale, largest)", "pass"),
        ("the constant part counted twice", "width - flat)", "width + 0 * flat)"),
        (
            "the middle of the layer",
            "    terms = np.zeros(n)\n",
            "    return width * total_terms(alphas, scales, x + width / 2, n, rng)\n",
        ),
    ],
    (4, "q5"): [
        ("the usual estimator", _YEAR, f"rng.poisson(rate, n) * {_ONE_JUMP}"),
        (
            "N - 1 losses kept",
            "counts = rng.poisson(rate, n)",
            "counts = np.maximum(rng.poisson(rate, n) - 1, 0)",
        ),
        ("the rate dropped", _YEAR, _ONE_JUMP),
        ("need not be the largest", _YEAR, "rate * tail(alpha, scale, np.maximum(0, x - rest))"),
    ],
    (4, "q6"): [
        (
            "the shares of the claims as weights",
            "needed[:, None]) @ loads",
            "needed[:, None]) @ (rho * rates / rates.sum())",
        ),
        ("a geometric count from 1", "rng.geometric(1 - rho, n) - 1", "rng.geometric(1 - rho, n)"),
        (
            "the claims' tail indices",
            "tail(alphas - 1, scales, needed",
            "tail(alphas, scales, needed",
        ),
        ("rho for 1 - rho", "rng.geometric(1 - rho, n)", "rng.geometric(rho, n)"),
        ("one factor of N too few", "(others + 1) *", "others *"),
    ],
    (5, "q1"): [
        (
            "the arguments changed",
            "reached = reached + down[:, i - 1]",
            "down[:, i - 1] += reached\n        reached = down[:, i - 1]",
        ),
        (
            "the slowest route",
            "np.minimum(reached[:, j], from_west)",
            "np.maximum(reached[:, j], from_west)",
        ),
        ("a square grid assumed", "range(1, across.shape[1])", "range(1, down.shape[2])"),
        ("the row above", "across[:, i, j - 1]", "across[:, i - 1, j - 1]"),
    ],
    (5, "q2"): [
        (
            "weights that underflow",
            "special.softmax(log_weights)",
            "np.exp(log_weights) / np.exp(log_weights).sum()",
        ),
        ("no weights", "special.softmax(log_weights)", "special.softmax(0 * log_weights)"),
        ("the exponential's update", "times**shape) ** (1 / shape)", "times)"),
        ("no root", " ** (1 / shape)", ""),
    ],
    (5, "q3"): [
        (
            "means let fall below half",
            "    _, journeys, log_weights =",
            "    means = np.where(nominal < 0.5, nominal / 4, means)\n"
            "    _, journeys, log_weights =",
        ),
        ("the likelihood ratio upside down", "* np.exp(log_weights)", "* np.exp(-log_weights)"),
        (
            "the last level for the deadline",
            "(journeys > deadline) * np.exp(log_w",
            "(journeys > np.quantile(journeys, 0.9)) * np.exp(log_w",
        ),
        ("the densities' constants dropped", " + np.log(means / nominal).sum()", ""),
        ("no likelihood ratio", " * np.exp(log_weights)", ""),
    ],
    (5, "q4"): [
        (
            "the smaller grids swapped",
            "spare_east / across[0, 0] - spare_south / down[0, 0]",
            "spare_south / across[0, 0] - spare_east / down[0, 0]",
        ),
        (
            "either road for both",
            "/ across[0, 0] - spare_south",
            "/ across[0, 0]) + np.exp(-spare_south",
        ),
        (
            "a tail above 1",
            "np.maximum(deadline - journey_time(east[:, :, 1:], south[:, :, 1:]), 0)",
            "deadline - journey_time(east[:, :, 1:], south[:, :, 1:])",
        ),
        (
            "means as rates",
            "/ across[0, 0] - spare_south / down",
            "* across[0, 0] - spare_south * down",
        ),
    ],
    (5, "q6"): [
        ("the density of the part picked", _MIXTURE, _OWN_PART),
        ("that density times its chance", _MIXTURE, f"{_OWN_PART} + np.log(chances[culprit])"),
        (
            "the other parcels tilted too",
            "times[np.arange(n), culprit] *= stretch[culprit]",
            "times *= stretch",
        ),
        ("every parcel as often", _PICKING, "np.full(len(means), 1 / len(means))"),
        ("one culprit only", _PICKING, "np.eye(len(means))[-1]"),
        ("no likelihood ratio", " * np.exp(-log_mixture)", ""),
    ],
    (6, "q1"): [
        (">= for >", "if reached > dyke", "if reached >= dyke"),
        (
            "going on from 0",
            "elif reached > 0:",
            "elif reached >= 0:\n            reached = max(reached, 1)",
        ),
        ("the old weather's inflow", "inflows[new]", "inflows[old]"),
        (
            "the matrix transposed",
            "    kinds = len(inflows)",
            "    kinds, transitions = len(inflows), transitions.T",
        ),
    ],
    (6, "q2"): [
        ("copies rounded", _COPIES, f"np.where(due > 1, np.rint(due).astype(int), {_COPIES})"),
        ("no roulette", _COPIES, f"np.maximum({_COPIES}, 1)"),
        ("chapter 15's fixed effort", "    roots = 16\n", _FIXED_EFFORT),
        ("chapter 15's RESTART", "    roots = 16\n", _RESTART),
        ("copies rounded down", _COPIES, "due.astype(int)"),
        (
            "a leap taken for one unit",
            "(depth[going] - before[going])",
            "np.minimum(depth[going] - before[going], 1)",
        ),
        (
            "copies forget the weather",
            "states[parents], family",
            "states[parents] * [1, 0], family",
        ),
        ("the probability for the spill", "(depth[flooded] - dyke) * ", ""),
        ("the weight of the depth reached", "1.0 - before[flooded]", "1.0 - depth[flooded]"),
    ],
    (6, "q4"): [
        ("the fair walk, kept off 0", _GUESS, "np.sign(y) * sigma**y"),
        ("v taken to be 1 at the end", "    return weight\n", "    return weight * guess[water]\n"),
        ("no clock", _GUESS, "y * sigma**y"),
        ("sigma for the swap", "np.sqrt((1 - p) / p)", "(1 - p) / p"),
        (
            "the normaliser dropped",
            "(up + down) / guess[water]",
            "guess[water + 1 - 2 * rises] / guess[water]",
        ),
        ("one hour too few", "reversed(range(hours))", "reversed(range(hours - 1))"),
    ],
    (6, "q5"): [
        ("loads taken to have length 1", "np.linalg.norm(loads, axis=1)", "np.ones(len(loads))"),
        (
            "normals at the design points",
            "    broken = (w @",
            "    w += (indices[picked] + along - beyond)[:, None] * directions[picked]\n"
            "    return (w @ directions.T > indices).any(axis=1)"
            " * alone.sum() / (np.exp(w @ directions.T * indices - indices**2 / 2) @ alone)\n"
            "    broken = (w @",
        ),
        ("every section as often", ", p=alone / alone.sum())", ")"),
        ("the old component kept", "(beyond - along)", "beyond"),
        ("the count dropped", "np.maximum(broken, 1)", "np.ones(n)"),
        (
            "1 - 1e-20",
            "-special.ndtri(alone[picked] * (1 - rng.random(n)))",
            "special.ndtri(1 - alone[picked] * rng.random(n))",
        ),
    ],
    (6, "q6"): [
        ("the surrogate believed", "verdict[audited] +=", "verdict[audited] += 0 *"),
        ("only its failures doubted", _DOUBTFUL, "(-gap <= surrogate) & (surrogate <= 0)"),
        ("only its survivals doubted", _DOUBTFUL, "(0 < surrogate) & (surrogate <= gap)"),
        ("every doubtful draw audited", "chance = min(1, 0.1 /", "chance = min(1, 1 /"),
        ("the correction not scaled", "verdict[audited]) / chance", "verdict[audited])"),
        ("chapter 17's sampler", "    verdict = (surr", _EVALUATE_ALL + "    verdict = (surr"),
        ("chapter 17's sampler, thinned", "    verdict = (surr", _THINNED + "    verdict = (surr"),
        ("the guarantee unused", "    chance = min(", "    gap = np.inf\n    chance = min("),
    ],
}
