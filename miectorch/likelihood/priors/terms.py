"""The terms that users add to the membership model, by name. A run folder holds only the names, and never code."""

from importlib.metadata import entry_points

from ...config import AS_GIVEN, Config
from ...errors import InputError
from .. import Part, Term

_registered: dict[str, Term | Part] = {}
SPACE = "space"  # the name of the package's own part


def register_term(name: str, term: Term | Part) -> None:
    """Makes `term` available to this process, for the setting `terms` and for runs that were fitted with it.

    >>> class Unchanged(Term):
    ...     def forward(self, tables):
    ...         return tables
    >>> register_term("unchanged", Unchanged())
    """
    if not name.isidentifier() or not isinstance(term, (Term, Part)):
        raise InputError(
            "register_term takes a name of letters, digits and underscores, and a likelihood.Term or likelihood.Part."
        )
    if name == SPACE and isinstance(term, Part):
        raise InputError(f"The model's own part is called {SPACE!r}. Register yours under another name.")
    _registered[name] = term


def find_term(name: str) -> Term | Part:
    """A registered one, or one that an installed package offers in the entry point group `miectorch.terms`."""
    if name not in _registered:
        for offered in entry_points(group="miectorch.terms", name=name):
            register_term(name, offered.load()())
    if name not in _registered:
        raise InputError(f"The term {name!r} is not known. Call miectorch.register_term({name!r}, ...) first.")
    return _registered[name]


def with_part_columns(config: Config) -> Config:
    """`config`, such that the reader keeps the columns which the parts among its `terms` read."""
    parts = [part for part in map(find_term, config.terms) if isinstance(part, Part)]
    wanted = {name + AS_GIVEN: name for part in parts for name in part.columns}
    return config.updated(columns=wanted | config.columns)
