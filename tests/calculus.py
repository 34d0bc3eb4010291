"""What the tests of the book's formulas share."""

import math

import pytest
from scipy import integrate


def close(value, rel=1e-7):
    return pytest.approx(value, rel=rel, abs=0)


def quad(f, low, high):
    return integrate.quad(f, low, high, epsabs=0, epsrel=1e-10)[0]


def phi(y):
    return math.exp(-y * y / 2) / math.sqrt(2 * math.pi)
