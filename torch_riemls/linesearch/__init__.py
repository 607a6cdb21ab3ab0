"""Line searches, each in the file of its name. They see only the floats of a `Line`."""

from .. import arguments
from .armijo import Armijo, StochasticArmijo
from .backtracking import Backtracking
from .base import LineSearch
from .exact import Exact
from .fixed import Constant, Decreasing
from .hager_zhang import HagerZhang
from .nonmonotone import Nonmonotone
from .strong_wolfe import StrongWolfe
from .wolfe import BinaryWolfe, Wolfe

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
