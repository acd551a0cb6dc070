import os

import pytest
import torch

os.environ["TRITON_INTERPRET"] = "1"
torch.set_num_threads(1)


@pytest.fixture
def cuda():
    from kinds import pretending

    with pretending("cuda") as device:
        yield device


@pytest.fixture
def mps():
    from kinds import pretending

    with pretending("mps") as device:
        yield device
