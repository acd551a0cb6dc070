"""The samplers' compiled forms.

Every Numba kernel here is called as ``kernel(system, state, rules, first, last, until, quota, scratch)``. It takes
chains ``first`` to ``last - 1`` forward until their clock reads ``until`` or they have made ``quota`` attempts, and
can be called again to go on. `cuda` runs the same functions on a GPU.
Each makes the same moves as the tensor form of its sampler in `torchtomo.samplers`.
"""
