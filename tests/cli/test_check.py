import pytest


@pytest.mark.slow
def test_on_the_cpu_every_kernel_agrees_with_its_definition(run):
    done = run("check --device cpu --size 12")
    assert (done.status, done.out.count("| ok |"), "Definition, ms" in done.out) == (0, 16, True)


def test_a_device_that_is_not_there_is_named(run):
    done = run("check --device cuda:99")
    assert (done.status, done.out) == (1, "")
    assert "'cuda:99', which cannot be used" in done.err
