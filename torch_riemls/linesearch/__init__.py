"""Step-size rules and line searches. They see floats only."""

from .. import arguments
from .backtracking import Armijo, Backtracking, Nonmonotone, StochasticArmijo
from .base import LineSearch
from .bracketing import BinaryWolfe, Exact, HagerZhang, Wolfe
from .fixed import Constant, Decreasing
from .more_thuente import StrongWolfe

_BY_NAME: dict[str, type[LineSearch]] = {
    "constant": Constant,
    "decreasing": Decreasing,
    "exact": Exact,
    "backtracking": Backtracking,
    "armijo": Armijo,
    "wolfe": Wolfe,
    "binary_wolfe": BinaryWolfe,
    "strong_wolfe": StrongWolfe,
    "hager_zhang": HagerZhang,
    "nonmonotone": Nonmonotone,
    "stochastic_armijo": StochasticArmijo,
}


def resolve(line_search: LineSearch | str) -> LineSearch:
    if isinstance(line_search, str):
        return _BY_NAME[arguments.choice("line_search", line_search, _BY_NAME)]()
    if not isinstance(line_search, LineSearch):
        raise ValueError(
            "line_search must be a name or an instance of a LineSearch subclass, such as "
            f"StrongWolfe(), not {line_search!r}"
        )
    return line_search
