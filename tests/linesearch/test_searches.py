"""Each search alone on a function of one variable."""

import math
from itertools import pairwise

import numpy as np
import pytest
from helpers import SEARCHES
from hypothesis import given
from hypothesis import strategies as st

import torch_riemls as rl
from torch_riemls import Line
from torch_riemls.linesearch import resolve

pytestmark = pytest.mark.cpu_only
every_search = pytest.mark.parametrize("search", [resolve(name) for name in SEARCHES], ids=SEARCHES)


def parabola(minimizer, curvature=1.0):
    return lambda t: (curvature * (t - minimizer) ** 2 / 2, curvature * (t - minimizer))


def along(f, gradient, x, d):
    return lambda t: (f(x + t * d), gradient(x + t * d) @ d)


# The six functions of Moré and Thuente (1994).


def rational(t):
    return -t / (t * t + 2), (t * t - 2) / (t * t + 2) ** 2


def quintic(t):
    t += 0.004
    return t**5 - 2 * t**4, 5 * t**4 - 8 * t**3


def wiggly(t, beta=0.01):
    value, slope = abs(t - 1), math.copysign(1, t - 1)
    if abs(t - 1) < beta:
        value, slope = (t - 1) ** 2 / (2 * beta) + beta / 2, (t - 1) / beta
    angle = 39 * math.pi * t / 2
    value += 2 * (1 - beta) / (39 * math.pi) * math.sin(angle)
    return value, slope + (1 - beta) * math.cos(angle)


def yanai(b1, b2):
    g1, g2 = math.hypot(1, b1) - b1, math.hypot(1, b2) - b2

    def phi(t):
        r1, r2 = math.hypot(1 - t, b2), math.hypot(t, b1)
        return g1 * r1 + g2 * r2, g1 * (t - 1) / r1 + g2 * t / r2

    return phi


@pytest.mark.parametrize(
    ("phi", "c1", "c2", "counts"),
    [
        (rational, 0.001, 0.1, [6, 3, 1, 4]),
        (quintic, 0.1, 0.1, [12, 8, 8, 11]),
        (wiggly, 0.1, 0.1, [12, 12, 10, 13]),
        (yanai(0.001, 0.001), 0.001, 0.001, [4, 1, 3, 4]),
        (yanai(0.01, 0.001), 0.001, 0.001, [6, 3, 7, 8]),
        (yanai(0.001, 0.01), 0.001, 0.001, [13, 11, 8, 11]),
    ],
)
def test_strong_wolfe_has_the_published_counts(phi, c1, c2, counts):
    lines = [Line.from_function(phi, first) for first in (1e-3, 1e-1, 10, 1e3)]
    assert all(rl.StrongWolfe(c1, c2).search(line) for line in lines)
    assert [len(line.trials) for line in lines] == counts


def test_wolfe_backtracking_takes_the_known_steps_on_rosenbrock():
    def f(x):
        return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2

    def gradient(x):
        return np.array(
            [-2 * (1 - x[0]) - 400 * x[0] * (x[1] - x[0] ** 2), 200 * (x[1] - x[0] ** 2)]
        )

    search = rl.Backtracking(rl.SufficientDecrease(1e-4) & rl.Curvature(0.9), 2, 0.5)
    x, steps = np.array([-1, 0.5]), []
    for _ in range(1000):
        steps.append(search.search(Line.from_function(along(f, gradient, x, -gradient(x)))))
        x = x - steps[-1] * gradient(x)
    powers = [-9, -9, -8, -9, -1, -6, -7, -7, -7, -7, -8, 0, -10, -10, -9]
    assert steps[:15] == [2.0**k for k in powers]
    assert np.linalg.norm(x - 1) == pytest.approx(0.0166, abs=1e-4)


def test_sufficient_decrease_on_a_cubic():
    phi = along(
        lambda x: 10 * (x**3 / 6 - x**2 / 2).sum(),
        lambda x: 10 * (x**2 / 2 - x),
        np.array([3, 1.3]),
        np.array([-0.75, 1.51667]),
    )
    holds = [
        rl.SufficientDecrease(1e-4)(Line.from_function(phi), t) for t in (0.1, 0.4, 0.7, 1, 1.3)
    ]
    assert holds == [True, True, True, True, False]


def test_curvature_is_weak_or_strong_and_conditions_combine():
    line, steps = Line.from_function(parabola(1)), (0.4, 0.6, 1.4, 1.6)
    assert [rl.Curvature(0.5)(line, t) for t in steps] == [False, True, True, True]
    assert [rl.Curvature(0.5, strong=True)(line, t) for t in steps] == [False, True, True, False]
    for both in (
        rl.Curvature(0.5) & (lambda _, t: t < 1),
        (lambda _, t: t < 1) & rl.Curvature(0.5),
    ):
        assert [both(line, t) for t in steps] == [False, True, False, False]
    assert rl.Backtracking(lambda _, t: t < 0.1, 1, 0.25).search(line) == 0.0625


@given(st.integers(0, 10**6), st.floats(0.01, 0.9), st.floats(0.1, 0.9), st.floats(1e-3, 1e3))
def test_classical_bounds_on_a_quadratic(seed, c1, contraction, first):
    random = np.random.default_rng(seed)
    spectrum, x = 10 ** random.uniform(-1, 2, 5), random.normal(size=5)
    lipschitz, kappa, g = spectrum.max(), spectrum.max() / spectrum.min(), spectrum * x
    phi = along(lambda x: spectrum @ x**2 / 2, lambda x: spectrum * x, x, -g)

    def decrease(search):
        return phi(0)[0] - phi(search.search(Line.from_function(phi)))[0]

    step = rl.Armijo(c1, contraction).search(Line.from_function(phi, first))
    assert step >= min(first, contraction * (1 - c1) / lipschitz)
    assert decrease(rl.Constant(1 / lipschitz)) >= g @ g / (2 * lipschitz)
    assert 1 - decrease(rl.Exact()) / phi(0)[0] <= ((kappa - 1) / (kappa + 1)) ** 2


@given(st.floats(-4, 4), st.floats(-8, 8), st.floats(-3, 3))
def test_exact_needs_three_evaluations_on_a_quadratic(minimizer, curvature, first):
    line = Line.from_function(parabola(10**minimizer, 10**curvature), 10**first)
    assert rl.Exact().search(line) == pytest.approx(10**minimizer, rel=1e-7)
    assert len(line.trials) <= 3


@st.composite
def bumpy_lines(draw):
    """Smooth, bounded below, downhill at 0, of any scale, and NaN beyond a wall."""
    height, width = 10 ** draw(st.floats(-10, 10)), 10 ** draw(st.floats(-3, 3))
    bumps, frequency = draw(st.floats(0, 0.9)), draw(st.floats(0.1, 30))
    wall = draw(st.sampled_from([3, 100, math.inf]))

    def phi(t):
        u = t / width
        if u > wall:
            return math.nan, math.nan
        value = (u - 1) ** 2 + u**4 / 10 + bumps * math.sin(frequency * u) / frequency
        slope = 2 * (u - 1) + 0.4 * u**3 + bumps * math.cos(frequency * u)
        return height * value, height * slope / width

    return phi


def promise(search, phi, step):
    (f0, d0), (f, d) = phi(0), phi(step)
    if isinstance(search, rl.Exact):
        return f < f0 and abs(d) <= 1e-5 * -d0
    decreased = f - f0 <= getattr(search, "c1", 1e-4) * step * d0
    if isinstance(search, rl.HagerZhang):
        decreased |= d <= (2 * search.c1 - 1) * d0 and f <= f0 + search.epsilon * abs(f0)
    if isinstance(search, rl.StrongWolfe):
        return decreased and abs(d) <= search.c2 * -d0
    return decreased and (not hasattr(search, "c2") or d >= search.c2 * d0)


@every_search
@given(phi=bumpy_lines(), first=st.floats(-4, 4))
def test_a_returned_step_keeps_the_promise(search, phi, first):
    step = search.search(Line.from_function(phi, 10**first))
    assert step > 0 and promise(search, phi, step)


@pytest.mark.parametrize("cls", [rl.Wolfe, rl.BinaryWolfe, rl.StrongWolfe, rl.HagerZhang])
@given(phi=bumpy_lines(), c1=st.floats(1e-4, 0.45), gap=st.floats(0.01, 0.5))
def test_the_promise_holds_for_any_constants(cls, phi, c1, gap):
    search = cls(c1, c1 + gap)
    assert promise(search, phi, search.search(Line.from_function(phi)))


@every_search
class TestWaysToFail:
    @pytest.mark.parametrize("slope", [1.0, 0.0, math.nan], ids=["ascent", "flat", "nan"])
    def test_no_descent(self, search, slope):
        line = Line.from_function(lambda t: (slope * t, slope))
        assert search.search(line) is None
        assert not line.trials

    def test_a_slope_that_lies(self, search):
        line = Line.from_function(lambda t: (t, -1.0))
        assert search.search(line) is None
        assert len(line.trials) <= search.max_evaluations

    def test_unbounded_below(self, search):
        line = Line.from_function(lambda t: (-t, -1.0))
        needs_a_turn = hasattr(search, "c2") or isinstance(search, rl.Exact)
        assert search.search(line) == (None if needs_a_turn else 1)
        assert len(line.trials) <= search.max_evaluations

    @pytest.mark.parametrize("bad", [(math.nan, 1), (-math.inf, 1), (-1e9, math.nan)])
    def test_a_region_that_is_not_finite(self, search, bad):
        line = Line.from_function(lambda t: parabola(1e-3)(t) if t < 1.5e-3 else bad, 100)
        assert 0 < search.search(line) < 1.5e-3

    def test_a_tiny_max_step(self, search):
        line = Line.from_function(parabola(1), max_step=1e-9)
        assert search.search(line) in (None, 1e-9)
        assert list(line.trials) == [1e-9]

    def test_a_spent_budget(self, search):
        line = Line.from_function(lambda t: (t**8 - t, 8 * t**7 - 1), 1e4, budget=2)
        assert search.search(line) is None
        assert len(line.trials) == 2

    def test_the_smallest_step(self, search):
        line = Line.from_function(parabola(1e-6))
        assert type(search)(min_step=0.01).search(line) is None
        assert min(line.trials) >= 0.01


def test_the_line_caches_and_ends_any_search():
    calls = []
    line = Line.from_function(lambda t: calls.append(t) or (t * t, 2 * t), budget=3)
    assert [line.value(2), line.slope(2), line.value(0), line.slope(0)] == [4, 4, 0, 0]
    assert calls == [0, 2]
    with pytest.raises(RuntimeError, match="spent its 3 evaluations"):
        for step in range(10):
            line.value(step)
    with pytest.raises(RuntimeError, match="again and again"):
        for _ in range(10**6):
            line.value(1)


def test_binary_wolfe_doubles_then_bisects():
    line = Line.from_function(parabola(3))
    assert rl.BinaryWolfe(c1=0.45, c2=0.45).search(line) == 2
    line = Line.from_function(lambda t: (t**20 / 3**19 / 20 - t, (t / 3) ** 19 - 1))
    assert rl.BinaryWolfe().search(line) == 3
    assert list(line.trials) == [1, 2, 4, 3]


def test_armijo_contracts_by_a_fixed_factor_or_interpolates():
    line = Line.from_function(parabola(0.3))
    step = rl.Armijo(c1=0.1, contraction=0.95).search(line)
    assert list(line.trials) == pytest.approx([0.95**k for k in range(len(line.trials))])
    assert step <= 0.54 < step / 0.95
    assert rl.Armijo().search(Line.from_function(parabola(0.3))) == pytest.approx(0.3)


def test_armijo_remembers_its_step_and_grows_again():
    memory = {}
    minimizers = [0.01, 50, 50, 50]
    steps = [rl.Armijo().search(Line.from_function(parabola(m), memory=memory)) for m in minimizers]
    assert steps == pytest.approx([0.01, 0.009, 0.9, 45])


@pytest.mark.parametrize(
    ("choice", "first"),
    [
        ("unit", 1),
        ("previous", 0.5),
        ("interpolated", 0.25),
        ("secant", 1.8),
        (7, 7),
        (lambda _: 3, 3),
    ],
)
def test_the_first_trial_is_a_choice(choice, first):
    memory = {}
    rl.Armijo().search(Line.from_function(parabola(2), 0.5, memory=memory))  # falls by 0.875
    line = Line.from_function(parabola(7), memory=memory)
    rl.StrongWolfe(initial_step=choice).search(line)
    assert next(iter(line.trials)) == pytest.approx(first)


def test_hager_zhang_succeeds_where_the_values_are_all_equal():
    def phi(t):
        return 1 + 1e-20 * (t - 3) ** 2, 2e-20 * (t - 3)

    assert rl.HagerZhang(0.3, 0.3).search(Line.from_function(phi)) == pytest.approx(3)
    assert rl.Wolfe().search(Line.from_function(phi)) is None


def test_decreasing_follows_its_formula_and_never_evaluates():
    rule = rl.Decreasing(2, 0.9, 0.1, 1.5, 3)
    lines = [Line.from_function(parabola(1), iteration=i) for i in range(21)]
    wanted = [(2 - 0.1 * i) * 0.9**i / (i + 3) ** 1.5 for i in range(1, 20)]
    assert [rule.search(line) for line in lines] == pytest.approx([*wanted, None, None])
    assert [rl.Decreasing().search(line) for line in lines[:3]] == [1, 1 / 2, 1 / 3]
    assert not any(line.trials for line in lines)


def test_nonmonotone_allows_a_rise_up_to_its_window():
    def accepted(window):
        memory, search = {}, rl.Nonmonotone(window=window, initial_step=1)
        for top, bottom in pairwise([10, 1, 0.5]):
            search.search(
                Line.from_function(lambda t, a=top, b=bottom: (b if t else a, -1), memory=memory)
            )
        return search.search(
            Line.from_function(lambda t: (0.5 - t + 4 * t * t, 8 * t - 1), memory=memory)
        )

    assert [accepted(window) for window in (3, 2, 1)] == [1, 0.25, 0.125]


def test_stochastic_armijo_grows_from_the_last_step_on_each_new_batch():
    def steps(search):
        memory = {}
        lines = (
            Line.from_function(parabola(100 + k), iteration=k, memory=memory) for k in range(3)
        )
        return [search.search(line) for line in lines]

    assert steps(rl.StochasticArmijo()) == pytest.approx([1, 2, 2 * 5 / 3])
    assert steps(rl.StochasticArmijo(growth=1.5, max_step=2)) == [1, 1.5, 2]


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: rl.StrongWolfe(c1=0.5, c2=0.1), "c2"),
        (lambda: rl.Wolfe(c1=0), "c1"),
        (lambda: rl.BinaryWolfe(c2=1), "c2"),
        (lambda: rl.HagerZhang(c1=0.6), "c1"),
        (lambda: rl.Armijo(contraction=1), "contraction"),
        (lambda: rl.Armijo(c1=math.nan), "c1"),
        (lambda: rl.Armijo(initial_step="last"), "initial_step"),
        (lambda: rl.Armijo(min_step=2, max_step=1), "max_step"),
        (lambda: rl.Backtracking(0.5), "condition"),
        (lambda: rl.Exact(tolerance=0), "tolerance"),
        (lambda: rl.Exact(max_evaluations=0), "max_evaluations"),
        (lambda: rl.Constant(-1), "step"),
        (lambda: rl.Decreasing(shift=-1), "shift"),
        (lambda: rl.Nonmonotone(strategy="indirect"), "strategy"),
        (lambda: rl.Nonmonotone(bounds=(1, 0.1)), "bounds"),
        (lambda: rl.StochasticArmijo(momentum=1), "momentum"),
        (lambda: rl.Curvature(2), "c2"),
    ],
)
def test_constants_are_checked_at_construction(make, named):
    with pytest.raises(ValueError, match=named):
        make()
