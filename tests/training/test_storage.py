"""Weights in half precision, and tables with sparse gradients."""

import geoopt
import pytest
import torch
from batches import (
    covering,
    each_method,
    fitting,
    held_out_error,
    network,
    train,
    violation,
)
from helpers import F32, close, normal, orthonormal, parameter
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torch_riemls as rl
from torch_riemls import LineSearchAdam
from torch_riemls.nn import constrain


@covering(dtype=[torch.bfloat16, torch.float16], closure=[True, False])
def test_half_precision_trains_with_a_master_on_the_manifold(method, dtype, closure):
    model, twin = network(dtype), network(F32)
    optimizer = train(method(model.parameters()), range(100), fitting(model), closure)
    train(method(twin.parameters()), range(100), fitting(twin))
    masters = {name: optimizer.state[p]["master"] for name, p in model.named_parameters()}
    assert held_out_error(model) < 1.5 * held_out_error(twin) and violation(masters) < 1e-5
    for name, param in model.named_parameters():
        assert masters[name].dtype is F32 and torch.equal(masters[name].to(dtype), param)


@covering(dtype=[torch.bfloat16, torch.float16])
def test_steps_below_the_rounding_add_up(method, dtype):
    x, twin = (parameter([0.1], dtype=each) for each in (dtype, F32))
    for each in (x, twin):
        train(method([each], line_search=rl.Constant(1e-5)), range(300), lambda k: torch.sum)
    assert twin < 0.0975 and abs(x - twin) < 5e-4


@each_method
@pytest.mark.parametrize("manifold", [None, geoopt.Stiefel()], ids=["flat", "Stiefel"])
def test_the_master_follows_a_weight_that_is_overwritten(method, manifold):
    x, other = parameter(orthonormal(5, 3), manifold, torch.bfloat16), orthonormal(5, 3, seed=1)
    optimizer = train(method([x], line_search=rl.Constant(1e-4)), range(3))
    x.data.copy_(other)
    master = train(optimizer, [3]).state[x]["master"]
    close(master, other, 5e-3)
    if manifold:
        close(master.T @ master, torch.eye(3), 1e-5)


@each_method
@pytest.mark.parametrize("dtypes", [(F32, torch.bfloat16), (torch.bfloat16, F32)])
def test_a_model_may_be_converted_between_steps(method, dtypes):
    model = network(dtypes[0])
    optimizer = train(method(model.parameters()), range(10), fitting(model))
    before = held_out_error(model.to(dtypes[1]))
    train(optimizer, range(10, 60), fitting(model))
    assert held_out_error(model) < before and optimizer.state[model[0].weight]["step"] == 60


@each_method
def test_half_precision_views_that_overlap_are_refused(method):
    values = torch.zeros(5, dtype=torch.bfloat16)
    method([nn.Parameter(values[:3]), nn.Parameter(values[3:])])
    with pytest.raises(ValueError, match="shares storage"):
        method([nn.Parameter(values[:3]), nn.Parameter(values[2:])])


MANIFOLDS = {"flat": None, "sphere": geoopt.Sphere(), "ball": geoopt.PoincareBall()}
MANIFOLDS |= {"Lorentz": geoopt.Lorentz(), "box": rl.manifolds.Box(-1, 1)}
each_table = pytest.mark.parametrize("manifold", MANIFOLDS.values(), ids=MANIFOLDS)


def table(manifold, rows=8, sparse=True, dtype=F32):
    start = 0.1 * normal(rows, 3).to(dtype)
    embedding = nn.Embedding.from_pretrained(start, freeze=False, sparse=sparse)
    return constrain(embedding, "weight", manifold) if manifold else embedding


def lookups(embedding, rows):
    def loss(k):
        indices = torch.tensor(rows(k))
        return lambda *_: (embedding(indices) - 0.3 - 0.02 * indices[:, None]).square().sum()

    return loss


@each_table
@covering(closure=[False, True], dtype=[F32, F32, torch.bfloat16, torch.bfloat16])
def test_only_the_touched_rows_move(method, manifold, closure, dtype):
    embedding = table(manifold, dtype=dtype)
    optimizer = method(embedding.parameters(), weight_decay=0.1)
    train(optimizer, range(30), lookups(embedding, lambda k: [k % 8, 3 * k % 8]), closure)
    before = embedding.weight.detach().clone()
    train(optimizer, range(3), lookups(embedding, lambda k: [1, 5, 5]), closure)
    assert (embedding.weight != before).any(1).nonzero().flatten().tolist() == [1, 5]


@each_method
@each_table
@pytest.mark.parametrize("search", [None, "armijo"])
def test_rows_that_are_all_touched_move_as_with_adam_and_dense_gradients(method, manifold, search):
    tables = table(manifold), table(manifold, sparse=False)
    for each, optimizer in zip(tables, (method, LineSearchAdam), strict=True):
        optimizer = optimizer(each.parameters(), betas=(0.9, 0.9), line_search=search)
        loss = lookups(each, lambda k: [*range(8), k % 8])
        train(optimizer, range(4 if search else 12), loss, closure=bool(search))
    close(tables[0].weight, tables[1].weight, 1e-4)


@each_table
@pytest.mark.parametrize("is_edited", [False, True])
def test_a_sparse_step_computes_nothing_of_the_tables_size(manifold, is_edited):
    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            tensors = [x for x in args if torch.is_tensor(x) and not x.is_sparse]
            if any(x.numel() >= 5000 for x in tensors):
                operations.add(operation.overloadpacket.__name__)
            return operation(*args, **kwargs or {})

    embedding, operations = table(manifold, 5000), set()
    optimizer = train(
        LineSearchAdam(embedding.parameters()), range(3), lookups(embedding, lambda k: [k])
    )
    if is_edited:  # as `max_norm` does in every forward pass
        with torch.no_grad():
            embedding.weight[2] *= 1
    with Sizes():
        optimizer.step()
    assert operations - {"detach"} == {"index_select", "index_copy_"}


@each_method
def test_rows_that_are_not_free_move_together(method):
    embedding = table(geoopt.Stiefel())
    train(method(embedding.parameters()), range(20), lookups(embedding, lambda k: [k % 8]))
    close(embedding.weight.T @ embedding.weight, torch.eye(3), 1e-5)
