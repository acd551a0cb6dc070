"""The loop that runs every iterative solver."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

from torch import Tensor

from ..arguments import check_count
from ..monitoring import Callbacks, Monitor, Step
from .problem import Problem


class Segmented(NamedTuple):
    """An iterate of a discrete solver: the image of levels, and the grey one that it was cut from."""

    image: Tensor
    grey: Tensor


def iterate(
    method: str,
    problem: Problem,
    iterates: Iterator[Tensor | Segmented],
    iterations: int,
    callbacks: Callbacks,
    **settings: object,
) -> Tensor:
    """Advance a solver until it has done `iterations`, a callback stops it, or it ends by itself.

    `iterates` yields the start and then the image after each iteration. It never changes a tensor it has yielded.
    """
    iterations = check_count("iterations", iterations, least=0)
    settings = {"iterations": iterations, **settings, "bounds": (problem.low, problem.high)}

    def image(state: Tensor | Segmented) -> Tensor:
        return (state.image if isinstance(state, Segmented) else state).to(problem.result_dtype).contiguous()

    def scalars(state: Tensor | Segmented) -> dict[str, Tensor]:
        return {"residual": problem.relative_residual(state.image if isinstance(state, Segmented) else state)}

    state, step = next(iterates), None
    with Monitor(callbacks, method, iterations, settings) as monitor:
        for iteration, state in enumerate(islice(iterates, iterations), 1):
            step = Step(
                iteration,
                iteration == iterations,
                image=partial(image, state),
                scalars=partial(scalars, state),
                snapshots=state._asdict if isinstance(state, Segmented) else None,
                dims=len(problem.A.image_shape),
            )
            if monitor.report(step):
                break
        if step:
            step.last = True
    return image(state)
