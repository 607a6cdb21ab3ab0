"""The forms that a closure may take."""

import pytest
import torch
from helpers import (
    OPTIMIZERS,
    Closure,
    bowl,
    close,
    normal,
    parameter,
)

import torch_riemls as rl


@pytest.mark.parametrize("method", OPTIMIZERS)
class TestClosures:
    def run(self, method, finish, zero=True):
        x = parameter(normal(3))
        optimizer = method([x], max_iter=300)

        def closure():
            if zero:
                optimizer.zero_grad(set_to_none=False)
            return finish(bowl(x))

        return x, optimizer.step(closure), optimizer.report

    @pytest.mark.parametrize("zero", [True, False])
    @pytest.mark.parametrize("form", [float, lambda v: v.reshape(1, 1), lambda v: v, torch.detach])
    @pytest.mark.filterwarnings("ignore:Converting a tensor")
    def test_any_scalar_works_zeroed_or_not(self, method, form, zero):
        close(self.run(method, lambda loss: loss.backward() or form(loss), zero)[0], 1)

    def test_none_skips_the_step(self, method):
        x, result, report = self.run(method, lambda loss: None)
        assert (result, report.status) == (None, "skipped") and torch.equal(x, normal(3))

    def test_no_backward(self, method):
        with pytest.raises(RuntimeError, match="backward"):
            self.run(method, lambda loss: loss)

    def test_no_scalar(self, method):
        with pytest.raises(ValueError, match=r"scalar.*shape \(2,\)"):
            self.run(method, lambda loss: loss.backward() or loss.expand(2))

    @pytest.mark.parametrize("set_to_none", [True, False])
    def test_gradients_from_outside_that_the_closure_clears_are_dropped(self, method, set_to_none):
        x, twin = parameter(normal(3)), parameter(normal(3))
        optimizer, undisturbed = (method([each], max_iter=1) for each in (x, twin))

        def closure():
            optimizer.zero_grad(set_to_none)
            (loss := bowl(x)).backward()
            return loss

        for _ in range(4):
            closure()
            optimizer.step(closure)
            undisturbed.step(Closure(bowl, twin))
        assert torch.equal(x, twin)

    def test_those_that_it_would_add_to_are_refused(self, method):
        optimizer = method([x := parameter(normal(3))], max_iter=1)
        with pytest.raises(ValueError, match="accumulated"):
            for _ in range(2):
                before = x.detach().clone()
                bowl(x).backward()
                optimizer.step(lambda: (loss := bowl(x)).backward() or loss)
        assert torch.equal(x, before)

    @pytest.mark.parametrize("rule", [rl.Constant(0.1), rl.Decreasing(0.1, exponent=0)])
    def test_no_closure_is_sgd_or_refused(self, method, rule):
        x, twin = parameter(normal(3)), parameter(normal(3))
        if method is not rl.RiemannianGD:
            bowl(x).backward()
            with pytest.raises(ValueError, match="closure"):
                method([x], line_search=rule).step()
            assert torch.equal(x, twin)
            return
        for p, optimizer in (
            (x, method([x], line_search=rule)),
            (twin, torch.optim.SGD([twin], 0.1)),
        ):
            for _ in range(4):
                optimizer.zero_grad()
                bowl(p).backward()
                optimizer.step()
        close(x, twin)

    def test_a_search_says_that_it_needs_one(self, method):
        with pytest.raises(ValueError, match=r"step\(closure\)"):
            method([parameter([1.0])]).step()
