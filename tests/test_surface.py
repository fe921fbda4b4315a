"""What users receive is exported and documented, and their habits get a way out."""

import importlib
import inspect
import pkgutil
import re

import pytest
from helpers import fit, frame

import probitvb
from probitvb import EP, ConvergenceWarning, ProbitVB, ProbitVBResults

EXPORTS = {name: getattr(probitvb, name) for name in probitvb.__all__}
CLASSES = [
    item
    for module in pkgutil.walk_packages(probitvb.__path__, "probitvb.")
    for item in vars(importlib.import_module(module.name)).values()
    if inspect.isclass(item) and item.__module__ == module.name
]
FUNCTIONS = [item for item in EXPORTS.values() if inspect.isfunction(item)]


def members(owner):
    """The functions behind its public methods and properties."""
    for name, member in vars(owner).items():
        function = getattr(member, "fget", None) or getattr(member, "func", None) or member
        function = getattr(function, "__func__", function)
        if inspect.isfunction(function) and not name.startswith("_"):
            yield function


def test_every_error_and_warning_is_exported():
    hidden = [c.__name__ for c in CLASSES if issubclass(c, Exception) and c not in EXPORTS.values()]
    # Both are always caught: to give an effect of NaN, and to name what a file cannot hold.
    assert hidden == ["NoSlopeError", "UnstorableError"]


def test_every_class_that_a_call_returns_is_exported():
    ours, reached = {c.__name__ for c in CLASSES}, set()
    waiting = [*FUNCTIONS, *members(ProbitVB)]
    while waiting:
        function = waiting.pop()
        for name in set(re.findall(r"\w+", str(function.__annotations__["return"]))) & ours:
            assert name in EXPORTS, f"{function.__qualname__} returns a {name}"
            if name not in reached | {"Prior"}:  # a prior's methods are for the solvers
                reached.add(name)
                waiting += members(EXPORTS[name])
    assert reached > {"ProbitVBResults", "Summary", "Scores", "Averages", "Marginal"}


def test_each_main_function_and_method_says_what_it_returns_and_has_an_example():
    methods = inspect.getmembers(ProbitVBResults, inspect.isfunction)
    public = [method for name, method in methods if not name.startswith("_")]
    lacking = [
        function.__name__
        for function in [*FUNCTIONS, ProbitVB.from_formula, ProbitVB.fit, *public]
        if not re.search(r"Returns\n-+\n.*Examples\n-+\n>>>", inspect.getdoc(function), re.DOTALL)
    ]
    assert len(public) > 30 and lacking == []


@pytest.fixture(scope="module")
def res():
    return fit("y ~ x + h", frame(), "ep")


@pytest.mark.parametrize(
    "call, way",
    [
        (lambda res: res.predict(type="response"), "which='linear'"),
        (lambda res: res.predict(newdata=frame()), "first argument"),
        (lambda res: res.avg_comparisons(variables="h"), "one variable"),
        (lambda res: res.loo(seed=1), r"loo\(\) .* Its arguments are unit\."),
        (lambda res: res.deviance, r"-2 \* llf.*goodness_of_fit"),
        (lambda res: res.marginal("sd(Intercept | g)"), "group_params"),
        (lambda _: fit("k ~ x", frame(), ordered=True).marginal("1/2"), "cutpoints"),
        (lambda _: probitvb.cross_validate("y ~ x", frame(), method="mf", cluster="z"), "'ep'"),
    ],
)
def test_a_habit_gets_its_way_out(res, call, way):
    with pytest.raises(probitvb.ProbitVBError, match=way):
        call(res)


def test_averages_print_their_numbers(res):
    averages = res.avg_predictions(by="h")
    assert all(f"{value:.4f}" in str(averages) for value in averages.summary_frame().estimate)


def test_compare_names_a_fit_that_did_not_converge(res):
    with pytest.warns(ConvergenceWarning):
        hasty = fit("y ~ x", frame(), EP(max_iter=1))
    with pytest.warns(ConvergenceWarning, match="'hasty' did not converge"):
        probitvb.compare({"full": res, "hasty": hasty})
