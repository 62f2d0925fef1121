"""Runs the user's Python file, and finds the Pyomo model in it."""

import contextlib
import inspect
import logging
import sys
import traceback
import types
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyomo

from estimators.models.expressions import suggestion
from estimators.models.model import ModelError

_MODULE = "softsensor_user_model"


@contextlib.contextmanager
def users_code(filename: str) -> Iterator[None]:
    """Whatever goes wrong becomes one line that names its place, in place of Pyomo's log and a traceback."""
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    except ModelError:
        raise
    except (Exception, SystemExit) as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == filename]
        text = str(error)
        if isinstance(error, SyntaxError) and error.filename == filename:
            lines, text = [error.lineno], error.msg
        place = f"{filename}: line {lines[-1]}" if lines else filename
        message = f"{place}: {type(error).__name__}: {' '.join(text.split())[:300]}; mend the model there"
        raise ModelError([("file", message)]) from None
    finally:
        logger.setLevel(level)


def model_in(source: str, filename: str, name: str | None) -> Any:
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)  # dataclasses look their module up
    module.__file__ = filename
    exec(compile(source, filename, "exec", dont_inherit=True), vars(module))  # noqa: S102 - it is a program
    found = _chosen(vars(module), filename, name)
    model = found if isinstance(found, pyomo.Block) else found()
    if not isinstance(model, pyomo.Block):
        message = f"{filename}: the function returns {type(model).__name__}; end it with `return model`"
        raise ModelError([("object", message)])
    return model if model.is_constructed() else model.create_instance()


def _chosen(names: dict[str, Any], filename: str, name: str | None) -> Any:
    models = {key: value for key, value in names.items() if isinstance(value, pyomo.Model)}
    builders = {key: value for key, value in names.items() if _needs_no_arguments(value)}
    if name is not None:
        if name not in (choices := models | builders):
            what = f"{filename} has no model, and no function without arguments, named {name!r}"
            raise ModelError([("object", f"{what}; {suggestion(name, choices)}")])
        return choices[name]
    choices = models or {key: value for key, value in builders.items() if value.__module__ == _MODULE}
    if not choices:
        remedy = "build a ConcreteModel at its top level, or in a function without arguments"
        raise ModelError([("file", f"{filename} has no Pyomo model; {remedy}")])
    if len({id(choice) for choice in choices.values()}) > 1:
        raise ModelError([("object", f"is needed for {filename}; choose from {', '.join(choices)}")])
    return next(iter(choices.values()))


def _needs_no_arguments(value: Any) -> bool:
    if not inspect.isfunction(value):
        return False
    try:
        inspect.signature(value).bind()
    except TypeError:
        return False
    return True
