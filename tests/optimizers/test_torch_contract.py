"""What a script written for `torch.optim` expects."""

import geoopt
import pytest
import torch
from helpers import (
    F32,
    F64,
    OPTIMIZERS,
    Closure,
    Spy,
    close,
    mixed_problem,
    normal,
    orthonormal,
    parameter,
    rosenbrock,
    same,
    saved_memory,
    solve,
    unit,
    values,
)

import torch_riemls as rl


@pytest.fixture(params=OPTIMIZERS)
def method(request):
    return request.param


def to_one(*params):
    return sum((param - 1).abs().square().sum() * (i + 1) for i, param in enumerate(params))


@pytest.mark.parametrize(
    ("args", "kwargs"),
    [
        ((), {}),
        ((1, 20, 25, 1e-7, 1e-9, 100, "strong_wolfe"), {}),
        ((torch.tensor(0.5),), {"history_size": 5, "line_search_fn": None}),
        ((), {"tolerance_grad": -1, "tolerance_change": 0, "max_iter": 50.0}),
    ],
)
def test_calls_of_torchs_lbfgs_work(args, kwargs):
    x = parameter([-1.2, 1.0])
    optimizer = rl.RiemannianLBFGS(iter([x]), *args, **kwargs)
    for _ in range(10):
        optimizer.step(Closure(rosenbrock, x))
    close(x, 1, 1e-4)
    assert optimizer.param_groups[0].keys() >= torch.optim.LBFGS([x]).param_groups[0].keys()


def test_groups_and_parameters_that_must_not_move(method):
    a, b, empty = parameter(normal(3)), parameter(normal(2)), parameter([])
    nearly = unit(4) * (1 + 1e-7)
    unused, frozen, idle = (parameter(nearly, geoopt.Sphere()) for _ in range(3))
    frozen.requires_grad_(False)
    groups = [{"params": []}, {"params": [a, unused, frozen, empty]}, {"params": [idle], "lr": 0}]
    optimizer = method(groups, max_iter=100)
    closure = Closure(to_one, a, b, frozen, idle, empty)
    optimizer.step(closure)
    close(a, 1)
    assert torch.equal(b, normal(2))
    optimizer.add_param_group({"params": [b], "lr": 0.5})
    optimizer.step(closure)
    close(b, 1)
    assert same([unused, frozen, idle], [nearly] * 3)


def test_a_parameter_joins_when_the_loss_starts_to_use_it(method):
    a, b = parameter(normal(3)), parameter(normal(2))
    optimizer = method([a, b], max_iter=100)
    optimizer.step(Closure(to_one, a))
    optimizer.step(Closure(to_one, a, b))
    close(b, 1)


def test_groups_differ_in_lr_only(method):
    a, b = parameter([0.0]), parameter(torch.zeros(1, dtype=torch.complex128))
    groups = [{"params": [a], "lr": 0.1}, {"params": [b], "lr": 0.4}]
    optimizer = method(groups, max_iter=1, line_search=rl.Constant(1))
    optimizer.step(Closure(lambda a, b: (a + b.real + b.imag).sum(), a, b))
    close(a, -0.1)
    close(b, -0.4 - 0.4j)
    with pytest.raises(ValueError, match="differ only in lr"):
        optimizer.add_param_group({"params": [parameter([1.0])], "max_iter": 7})
    assert len(optimizer.param_groups) == 2


def test_named_parameters_are_named_in_errors(method):
    x = parameter([1.0, 1.0], geoopt.Sphere())
    with pytest.raises(ValueError, match="'encoder.axis' is not on its manifold"):
        method([("encoder.axis", x)]).step(Closure(torch.sum, x))


def test_a_scheduler_scales_the_first_trial(method):
    def first_trials(gamma):
        x = parameter([-1.2, 1.0])
        optimizer, closure = method([x], max_iter=1), Closure(rosenbrock, x)
        scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, gamma)
        optimizer.step(closure)
        scheduler.step()
        closure.points.clear()
        optimizer.step(closure)
        return closure.points[1][0] - closure.points[0][0]

    close(first_trials(0.25), 0.25 * first_trials(1.0))


def test_step_hooks_run_once(method):
    x, calls = parameter([0.0]), []
    optimizer = method([x])
    optimizer.register_step_pre_hook(lambda *_: calls.append(x.item()))
    optimizer.register_step_post_hook(lambda *_: calls.append(x.item()))
    optimizer.step(Closure(to_one, x))
    assert calls == [0, 1]


def test_maximize_mirrors_minimize(method):
    (up, loss), (down, _) = mixed_problem(), mixed_problem()
    highest = solve(method, lambda *xs: -loss(*xs), *up, max_iter=5, maximize=True)
    assert highest.loss == -solve(method, loss, *down, max_iter=5).loss
    assert same(up, down) and same([-p.grad for p in up], [p.grad for p in down])


def test_complex_parameters(method):
    a, b = normal(8, 3, dtype=torch.complex128), normal(8, seed=1, dtype=torch.complex128)
    real, z = parameter([0.0]), parameter(torch.zeros(3, dtype=torch.complex128))
    solve(method, lambda real, z: to_one(real) + (a @ z.conj() - b).abs().square().sum(), real, z)
    close(z.conj(), torch.linalg.pinv(a) @ b, 1e-7)


def test_sparse_gradients(method):
    table = torch.nn.Embedding(5, 2, sparse=True, dtype=F64)
    before, rows = table.weight.detach().clone(), torch.tensor([1, 3, 3])
    solve(method, lambda _: to_one(table(rows)), table.weight)
    close(table.weight, before.index_fill(0, rows, 1))


def test_mixed_dtypes(method):
    target = orthonormal(4, 2, seed=1)
    params = [parameter(orthonormal(4, 2), geoopt.Stiefel(), F32), parameter(normal(3))]
    params.append(parameter(normal(2), dtype=F32))
    report = solve(method, lambda w, a, b: (w - target).square().sum() + to_one(a, b), *params)
    assert report.converged and [param.dtype for param in params] == [F32, F64, F32]
    close(params[0], target, 1e-5)
    close(params[1], 1, 1e-5)


@pytest.mark.skipif(not hasattr(torch.Tensor, "grad_dtype"), reason="this torch has no grad_dtype")
@pytest.mark.parametrize("shapes", [[3], [3, 3], [3, 2]])
def test_gradients_of_another_dtype(method, shapes):
    params = [parameter(normal(size), dtype=F32) for size in shapes]
    params[0].grad_dtype = F64
    assert solve(method, lambda *xs: sum((x - 0.1).cosh().sum() for x in xs), *params).converged
    close(params[0], 0.1, 1e-5)
    assert params[0].grad.dtype == F64


def regression():
    inputs = normal(64, 6, dtype=F32)
    model = rl.nn.constrain(torch.nn.Linear(6, 3), "weight", geoopt.Stiefel())
    return model, inputs, inputs @ orthonormal(6, 3, dtype=F32) + 1


@pytest.mark.filterwarnings("ignore::torch_riemls.OptimizationWarning")
@pytest.mark.parametrize("around_step", [False, True])
def test_bfloat16_autocast(method, around_step, device):
    model, inputs, targets = regression()

    def loss(*_):
        with (
            torch.autocast(device.type, torch.bfloat16) if not around_step else torch.enable_grad()
        ):
            assert (outputs := model(inputs)).dtype == torch.bfloat16
        return (outputs.float() - targets).square().mean()

    with torch.autocast(device.type, torch.bfloat16, enabled=around_step):
        assert solve(method, loss, *model.parameters(), max_iter=60).loss < 1e-3
    close(model.weight @ model.weight.T, torch.eye(3), 1e-5)


@pytest.mark.parametrize("constrained", [False, True])
def test_a_compiled_model(method, constrained):
    model, inputs, targets = regression()
    model = model if constrained else torch.nn.Linear(6, 3)
    compiled = torch.compile(model, backend="aot_eager")
    report = solve(
        method, lambda *_: (compiled(inputs) - targets).square().mean(), *model.parameters()
    )
    assert report.loss < 1e-9


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: torch.ones(2, dtype=torch.float16), "half precision"),
        (lambda: torch.ones(2, dtype=torch.bfloat16), "half precision"),
        (lambda: torch.eye(2).to_sparse(), "sparse"),
        (lambda: torch.ones(2, device="meta"), "one device"),
    ],
)
def test_unsupported_parameters_are_refused(method, make, words):
    with pytest.raises(ValueError, match=words):
        method([parameter([1.0]), torch.nn.Parameter(make())])


class TestOtherCodeTouchesTheWeights:
    def check(self, method, touch, **options):
        """The next step must be a fresh optimizer's."""
        params, loss = mixed_problem()
        optimizer = method(params, max_iter=4, **options)
        optimizer.step(Closure(loss, *params))
        loss = touch(params) or loss
        twins = [parameter(param, getattr(param, "manifold", None)) for param in params]
        optimizer.step(Closure(loss, *params))
        solve(method, loss, *twins, max_iter=4, **options)
        assert same(params, twins) and optimizer.report.iterations == 4

    @pytest.mark.parametrize("options", [{}, {"transport": "manifold"}], ids=["tuned", "adapted"])
    def test_in_place(self, method, options):
        def touch(params):
            params[2].data.mul_(2)

        self.check(method, touch, **options)

    def test_new_storage(self, method):
        def touch(params):
            for param, other in zip(params, values(mixed_problem()[0]), strict=True):
                param.data = other

        self.check(method, touch)

    def test_another_dtype(self, method):
        def touch(params):
            torch.nn.ParameterList(params).float()
            return mixed_problem(F32)[1]

        self.check(method, touch)


def test_an_edited_history_size_takes_effect():
    x = parameter(normal(10))
    optimizer = rl.RiemannianLBFGS([x], max_iter=8)
    optimizer.step(Closure(rosenbrock, x))
    optimizer.param_groups[0]["history_size"] = 2
    optimizer.step(Closure(rosenbrock, x))
    assert len(saved_memory(optimizer)["direction"]["s"]) == 2


def test_what_the_user_gets_are_ordinary_tensors(method):
    params, loss = mixed_problem()
    solve(method, loss, *params, max_eval=3, line_search=rl.Exact())
    for param in params:
        assert not (param.is_inference() or param.grad.is_inference() or param.grad.requires_grad)


def test_a_users_code_never_runs_in_inference_mode(method):
    modes = {}

    def note(who, result=None):
        modes.setdefault(who, set()).add(
            (torch.is_inference_mode_enabled(), torch.is_grad_enabled())
        )
        return result

    x = parameter(normal(4))
    own = [
        {},
        {"line_search": Spy(lambda line: note("search"))},
        {"line_search": rl.Armijo(initial_step=lambda line: note("search"))},
        {"line_search": rl.Backtracking(rl.SufficientDecrease() & (lambda *_: note("search", 1)))},
        {"preconditioner": lambda points, vectors: note("preconditioner", vectors)},
    ]
    for options in own:
        rl.minimize(
            lambda: note("loss", rosenbrock(x)),
            [x],
            method=method,
            callback=lambda report: note("callback", report.iterations == 3),
            **options,
        )
    tracked, plain = {(False, True)}, {(False, False)}
    assert modes == {"loss": tracked, "preconditioner": tracked, "search": plain, "callback": plain}
    assert torch.is_grad_enabled() and not torch.is_inference_mode_enabled()


def test_trials_keep_autograds_single_thread():
    x, seen = parameter(normal(4)), set()
    with torch.autograd.set_multithreading_enabled(False):
        rl.minimize(lambda: seen.add(torch.autograd.is_multithreading_enabled()) or to_one(x), [x])
    assert seen == {False}


def test_a_step_inside_a_compiled_function(method):
    x, runs = parameter(normal(3)), []

    def backend(graph, inputs):
        return lambda *tensors: runs.append(1) or graph(*tensors)

    torch.compiler.reset()
    optimizer = method([x], max_iter=50)
    closure = Closure(torch.compile(lambda x: (x - 1).square().sum(), backend=backend), x)
    torch.compile(lambda: optimizer.step(closure), backend="eager")()
    close(x, 1)
    assert optimizer.report.converged and len(runs) == closure.calls  # the loss stays compiled


def test_gradients_by_hand_and_a_numpy_loss(method):
    x = normal(3)

    def closure():
        x.grad = 2 * (x - 1)
        return to_one(x).cpu().numpy()

    method([x], max_iter=50, tolerance_grad=torch.tensor(1e-12)).step(closure)
    close(x, 1)


def test_a_lazy_module(method):
    layer, inputs = torch.nn.LazyLinear(1), normal(8, 2, dtype=F32)
    optimizer = method(layer.parameters(), max_iter=100)
    optimizer.step(lambda: (loss := to_one(layer(inputs))).backward() or loss)
    close(layer.bias, 1, 1e-4)


def test_two_optimizers_take_turns_without_a_warning(method):
    a, b = parameter([3.0]), parameter([-2.0])
    optimizers = method([a], max_iter=5), method([b], max_iter=5)
    for optimizer in 10 * optimizers:
        optimizer.step(lambda: (loss := to_one(a, b, (a + b) / 2)).backward() or loss)
    close(torch.cat([a, b]), 1, 1e-6)
