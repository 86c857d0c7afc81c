"""Writes the list of calls and results into api.md, for those who read it in the repository."""

import dataclasses
import inspect
import re
from functools import cached_property
from pathlib import Path

import cvx_mimo as cm

PAGE = Path(__file__).with_name("api.md")


def first_line(thing):
    line = inspect.getdoc(thing).splitlines()[0]
    return re.sub(":math:`(.*?)`", r"$\1$", line).replace("``", "`")


def call(name, thing):
    signature = inspect.signature(thing)
    plain = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    arguments = signature.replace(parameters=plain, return_annotation=signature.empty)
    return f"- **`cm.{name}`**`{arguments}`\n\n  {first_line(thing)}"


def result(name, kind):
    fields = kind._fields if issubclass(kind, tuple) else [field.name for field in dataclasses.fields(kind)]
    members = inspect.getmembers(kind)
    computed = [key for key, member in members if isinstance(member, property | cached_property)]
    methods = [f"{key}()" for key, member in members if inspect.isfunction(member) and key != "of_each"]
    shown = [f"`{key}`" for key in dict.fromkeys([*fields, *computed, *methods]) if not key.startswith("_")]
    return f"| `cm.{name}` | {first_line(kind)} | {', '.join(shown)} |"


def with_summary(page):
    things = {name: getattr(cm, name) for name in cm.__all__ if name != "plots"}
    things |= {f"plots.{name}": getattr(cm.plots, name) for name in cm.plots.__all__}
    calls, results, errors = [], ["| result | is | has |", "| --- | --- | --- |"], []
    for name, thing in things.items():
        if dataclasses.is_dataclass(thing) or hasattr(thing, "_fields"):
            results.append(result(name, thing))
        elif inspect.isclass(thing) and issubclass(thing, Exception):
            errors.append(f"- **`cm.{name}`**: {first_line(thing)}")
        else:
            calls.append(call(name, thing))
    text = "\n\n".join(["<!-- summary -->", *calls, "\n".join(results), "\n".join(errors), "<!-- end -->"])
    return re.sub("<!-- summary -->.*<!-- end -->", lambda _: text, page, flags=re.DOTALL)


if __name__ == "__main__":
    PAGE.write_text(with_summary(PAGE.read_text("utf-8")), "utf-8")
