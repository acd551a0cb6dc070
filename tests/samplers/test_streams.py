import torch
from numba import njit

from torchtomo.kernels.samplers.moves import cpu
from torchtomo.kernels.samplers.moves.reference import bits
from torchtomo.samplers.streams import starting_bits


def test_both_forms_give_the_published_splitmix64_numbers():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]  # for the seed 1234567
    assert [value % 2**64 for value in bits(torch.tensor(1234567), torch.arange(1, 4)).tolist()] == published
    compiled = njit(lambda key, counter: cpu.bits(key, counter))  # only compiled code can call it
    assert [compiled(1234567, counter) for counter in (1, 2, 3)] == published


def test_the_start_on_the_cpu_is_that_of_other_devices():
    keys = torch.tensor([-77, 5])
    assert torch.equal(starting_bits(keys, 9), bits(keys[:, None], -1 - torch.arange(9)))
