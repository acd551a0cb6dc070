"""The names of the methods. The command line lists them in its help, so this file must not import torch."""

SOLVERS = ("fbp", "sirt", "art", "sart", "cgls", "mart", "mlem", "tv", "dart", "mart_ap", "binary_sart")
SAMPLERS = ("gibbs", "part", "random_search", "metropolis", "anneal")
METHODS = ("auto", *SOLVERS, *SAMPLERS)


def canonical(name: str) -> str:
    """Return a method's name as it stands in `METHODS`, from one such as "MART-AP"."""
    return name.replace("-", "_").lower()
