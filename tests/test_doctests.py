"""Every public name is documented in full, and every example holds with no import but its own."""

import doctest
import importlib
import inspect
import re

import pytest

import doa_dl

PUBLIC = {
    f"doa_dl.{package}.{name}": getattr(module, name)
    for package in doa_dl._PUBLIC_PACKAGES
    for module in [importlib.import_module(f"doa_dl.{package}")]
    for name in module.__all__
}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_explains_each_argument_and_its_example_holds(name):
    item = PUBLIC[name]
    is_function = inspect.isfunction(item)
    if is_function or "__init__" in vars(item) or "__new__" in vars(item):
        for argument in inspect.signature(item).parameters:
            assert re.search(rf"^ +\**{argument}: ", item.__doc__, re.MULTILINE), argument
    assert not is_function or "Returns:" in item.__doc__
    example = doctest.DocTestParser().get_doctest(item.__doc__, {"__name__": "example"}, name, None, None)
    results = doctest.DocTestRunner().run(example)
    assert results.attempted
    assert not results.failed


def test_the_examples_of_internal_names_hold():
    results = doctest.testmod(importlib.import_module("doa_dl.recordings.amplifier"))
    assert results.attempted
    assert not results.failed
