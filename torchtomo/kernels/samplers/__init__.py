"""The samplers' steps. Each has a folder with three forms that make the same moves from the same keys.

- `reference.step(system, state, rules, active)` is the definition: one step of every active chain.
- `cpu.advance(system, state, rules, first, last, until, quota, scratch)` takes chains ``first`` to ``last - 1`` forward
  until their clock reads ``until`` or they have made ``quota`` attempts. It can be called again to go on.
- `gpu.advance(system, state, rules, until, quota)` does the same for all chains, through the one kernel in `warp_loop`.
"""
