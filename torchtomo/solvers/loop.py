"""The loop that runs every iterative solver."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

from torch import Tensor

from ..monitoring import Callbacks, Monitor, Step
from .checks import check_count
from .problem import Problem


def iterate(
    method: str, problem: Problem, iterates: Iterator[Tensor], iterations: int, callbacks: Callbacks, **settings: object
) -> Tensor:
    """Advance a solver until it has done `iterations`, a callback stops it, or it ends by itself.

    `iterates` yields the start and then the image after each iteration. It never changes a tensor it has yielded.
    """
    iterations = check_count("iterations", iterations, least=0)
    settings = {"iterations": iterations, **settings, "bounds": (problem.low, problem.high)}

    def scalars(x: Tensor) -> dict[str, Tensor]:
        return {"residual": problem.relative_residual(x)}

    x, step = next(iterates), None
    with Monitor(callbacks, method, iterations, settings) as monitor:
        for iteration, x in enumerate(islice(iterates, iterations), 1):
            image = partial(x.to, problem.result_dtype)
            step = Step(iteration, iteration == iterations, image=image, scalars=partial(scalars, x))
            if monitor.report(step):
                break
        if step:
            step.last = True
    return x.to(problem.result_dtype)
