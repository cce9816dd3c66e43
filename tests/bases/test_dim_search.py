"""The search for the smallest model that meets a tolerance."""

import math
from typing import NamedTuple

import pytest

from symjax.bases.dim_search import DimSearch


class Attempt(NamedTuple):
    half_dim: int
    error: float


@pytest.mark.parametrize("least", [1, 2, 7, 19, 83, 300])
def test_a_falling_error_is_met_within_the_resolution_in_few_trials(least):
    tried = []

    def attempt(k):
        tried.append(k)
        return Attempt(k, 1 / k)

    found = DimSearch().smallest(attempt, range(1, 301), 1 / least)
    assert least <= found.half_dim <= least / 0.95
    assert len(set(tried)) == len(tried) <= 10 + math.log(least, 1.25)


def test_the_best_is_returned_if_none_meets_the_tolerance():
    found = DimSearch().smallest(lambda k: Attempt(k, 1 + abs(k - 5)), range(1, 40), 0.5)
    assert found == (5, 1)


def test_a_failed_run_meets_no_tolerance():
    found = DimSearch().smallest(lambda k: Attempt(k, math.nan if k < 6 else 0), range(1, 9), 0.5)
    assert found.half_dim == 6


def test_the_search_ends_at_the_largest_model_that_there_is():
    found = DimSearch().smallest(lambda k: Attempt(min(k, 3), 1 / min(k, 3)), range(1, 99), 0.01)
    assert found.half_dim == 3
