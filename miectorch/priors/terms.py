"""The terms that users add to the membership model, by name. A run folder holds only the names, and never code."""

from importlib.metadata import entry_points

from ..errors import InputError
from ..likelihood import Term

_registered: dict[str, Term] = {}


def register_term(name: str, term: Term) -> None:
    """Makes `term` available to this process, for the setting `terms` and for runs that were fitted with it."""
    if not name.isidentifier() or not isinstance(term, Term):
        raise InputError("register_term takes a name of letters, digits and underscores, and a likelihood.Term.")
    _registered[name] = term


def find_term(name: str) -> Term:
    """A registered one, or one that an installed package offers in the entry point group `miectorch.terms`."""
    if name not in _registered:
        for offered in entry_points(group="miectorch.terms", name=name):
            register_term(name, offered.load()())
    if name not in _registered:
        raise InputError(f"The term {name!r} is not known. Call miectorch.register_term({name!r}, ...) first.")
    return _registered[name]
