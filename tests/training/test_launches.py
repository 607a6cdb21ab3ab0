"""A step's kernel launches and reads, as benchmarks/launches.py counts them."""

import geoopt
import pytest
import torch
from batches import each_method
from helpers import F32, orthonormal, parameter

from benchmarks.launches import count

pytestmark = [each_method, pytest.mark.cpu_only]
KINDS = {
    "plain": lambda start: parameter(start, dtype=F32),
    "half": lambda start: parameter(start, dtype=torch.bfloat16),
    "sphere": lambda start: parameter(start.T.contiguous(), geoopt.Sphere(), F32),
    "Stiefel": lambda start: parameter(start, geoopt.Stiefel(), F32),
}


def tensors(kind, number):
    return [KINDS[kind](orthonormal(6, 4, seed=seed)) for seed in range(number)]


@pytest.mark.parametrize("kind", KINDS)
def test_they_do_not_grow_with_the_number_of_tensors(method, kind):
    few, many = (count(method(tensors(kind, n), weight_decay=0.1), 8, 2) for n in (3, 30))
    assert many == few and few[0] > 10


def test_tensors_that_have_missed_gradients_still_share_their_kernels(method):
    def has_gradient(step, index):
        return step >= 20 or (step * index) % 7 < 4

    uneven = count(method(tensors("plain", 30)), 16, 64, has_gradient)
    assert uneven == count(method(tensors("plain", 30)), 16, 64)
