"""`python -m miectorch`, which is also how torchrun starts it."""

from .cli import run

run()
