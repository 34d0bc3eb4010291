"""Assertions that many tests share."""

import math
from pathlib import Path

import pandas as pd


def assert_agrees(estimate, exact, *, rel_error=0.1):
    """Within four standard errors, with no warning, and precise enough for that to mean much."""
    assert not estimate.warnings, estimate.warnings
    assert estimate.rel_error <= rel_error, estimate
    assert abs(estimate.value - exact) <= 4 * estimate.std_error, (estimate, exact)


def assert_log_agrees(estimate, log_exact, *, rel_error=0.1):
    """The same, for a value that underflows."""
    assert not estimate.warnings, estimate.warnings
    assert estimate.rel_error <= rel_error, estimate
    assert abs(math.expm1(log_exact - estimate.log_value)) <= 4 * estimate.rel_error


def assert_consistent(first, second):
    """Two independent estimates are within four combined standard errors."""
    assert not first.warnings and not second.warnings, (first, second)
    assert abs(first.value - second.value) <= 4 * math.hypot(first.std_error, second.std_error)


def reference(table):
    """Independently computed exact values and verdicts, one row for each row of the table."""
    return pd.read_csv(Path(__file__).parent / "reference" / f"{table}.csv")
