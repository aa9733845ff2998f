"""Every public class, function and method is documented in numpydoc form."""

import inspect
import re
from functools import cached_property

import pytest

import ot_rss

PROPERTIES = (property, cached_property)


def members_of(cls):
    """Yield the public methods and properties that the package defines on a class or on its bases."""
    for name in dir(cls):
        owner = next(base for base in cls.__mro__ if name in vars(base))
        if name.startswith("_") or not owner.__module__.startswith("ot_rss."):
            continue
        member = getattr(cls, name)
        if inspect.isroutine(member) or isinstance(member, PROPERTIES):
            yield name, member


def public_objects():
    """Yield the full name of each public class, function, method and property, with the object."""
    for module in (ot_rss, ot_rss.diagnostics, ot_rss.usecases):
        for name in module.__all__:
            public = getattr(module, name)
            if inspect.ismodule(public):
                continue
            yield f"{module.__name__}.{name}", public
            if inspect.isclass(public):
                for member_name, member in members_of(public):
                    yield f"{module.__name__}.{name}.{member_name}", member


def sections_of(public):
    """Return the text of each section of a docstring, by its title."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.getdoc(public) or "", flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def documented_parameters(public):
    """Return the names in the Parameters section. One entry may have several, as in ``lower, upper : float``."""
    lines = sections_of(public).get("Parameters", "").splitlines()
    entries = [line.split(":")[0] for line in lines if line and not line.startswith(" ")]
    return [name.strip().lstrip("\\*") for entry in entries for name in entry.split(",")]


PUBLIC = dict(public_objects())
CALLABLES = [name for name, public in PUBLIC.items() if not isinstance(public, PROPERTIES)]
FUNCTIONS = [name for name in CALLABLES if not inspect.isclass(PUBLIC[name])]


def test_inherited_members_are_checked_unless_they_come_from_openturns():
    assert "ot_rss.GuidedStratifiedAlgorithm.setConfidenceLevel" in PUBLIC
    assert "ot_rss.Quantile.tail_level" in PUBLIC
    assert "ot_rss.LatticeLHSExperiment.generate" in PUBLIC
    assert "ot_rss.LatticeLHSExperiment.getName" not in PUBLIC


def test_everything_public_has_a_docstring():
    assert [name for name, public in PUBLIC.items() if not inspect.getdoc(public)] == []


@pytest.mark.parametrize("name", CALLABLES)
def test_the_parameters_section_names_exactly_the_arguments(name):
    arguments = [argument for argument in inspect.signature(PUBLIC[name]).parameters if argument != "self"]
    assert documented_parameters(PUBLIC[name]) == arguments


def test_whatever_returns_a_value_has_a_returns_section():
    returning = [name for name in FUNCTIONS if inspect.signature(PUBLIC[name]).return_annotation not in (None, "None")]
    assert [name for name in returning if not sections_of(PUBLIC[name]).get("Returns", "").strip()] == []
