"""Which exceptions from a closure may mean only that a trial went too far."""

import torch

# What libraries raise on a matrix that is not definite, a negative scale, and the like.
_OF_THE_VALUES = (ValueError, RuntimeError, ArithmeticError, AssertionError)
# Subclasses of those that a shorter step cannot cure.
_OF_THE_PROGRAM = (
    NotImplementedError,
    RecursionError,
    torch.OutOfMemoryError,
    torch.AcceleratorError,
    torch.distributed.DistError,
)
# torch reports these as plain RuntimeErrors.
_WORDS_OF_THE_MACHINE = ("out of memory", "can't allocate memory", "CUDA error")


def may_be_caused_by_weights(error: Exception) -> bool:
    if not isinstance(error, _OF_THE_VALUES) or isinstance(error, _OF_THE_PROGRAM):
        return False
    return not any(words in str(error) for words in _WORDS_OF_THE_MACHINE)


def lacks_derivative(error: RuntimeError) -> bool:
    """Whether autograd has refused an operation, as opposed to the machine having failed."""
    return isinstance(error, NotImplementedError) or may_be_caused_by_weights(error)


def is_about_a_constant_loss(error: Exception) -> bool:
    """`backward` raises a plain `RuntimeError` if all parameters are frozen."""
    return "does not require grad" in str(error)


def advice(error: Exception | None) -> str:
    """The warning for a trial that raised. `None` stands for an error on another rank."""
    what = "an exception on another rank"
    if error is not None:
        first_line = str(error).partition("\n")[0]
        what = f"{type(error).__name__} ({first_line})"
    return (
        f"the closure raised {what} at a trial point, so the step was shortened. "
        "report.failed_trials counts such trials. Most cost two more calls, which make sure that "
        "the weights were the cause; a closure that returns None or NaN there spares them."
    )
