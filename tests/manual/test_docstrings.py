import doctest
import inspect

import pytest

import bjork
from scripts.manual.public import NAMES, public_object

WITH_EXAMPLES = [name for name in NAMES if ">>>" in public_object(name).__doc__]


def test_the_reference_has_all_public_names_and_each_function_has_an_example():
    assert {name.split(".")[0] for name in NAMES} == set(bjork.__all__)
    assert {name for name in NAMES if inspect.isfunction(public_object(name))} <= set(WITH_EXAMPLES)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_prints_what_it_says(name):
    example = doctest.DocTestParser().get_doctest(public_object(name).__doc__, {}, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
