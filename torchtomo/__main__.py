"""``python -m torchtomo`` is the ``torchtomo`` command."""

from .cli import run

if __name__ == "__main__":
    run()
