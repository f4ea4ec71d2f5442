"""What the manual's build adds to MkDocs: typeset equations, and a reference of public names only.

``mkdocs.yml`` names this file as a hook, and as an extension of griffe, which reads the docstrings.
"""

import html
import re
from typing import Any

import griffe
from latex2mathml.converter import convert

_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
# Methods that torch or Lightning calls, and that a user does not.
_CALLED_FOR_YOU = re.compile(
    r"extra_repr|named_parameters|register_(buffer|parameter)|on_\w+|configure_\w+|\w+_dataloader"
    r"|(training|validation|test|predict)_step|setup|teardown|prepare_data|(load_)?state_dict"
)


def on_page_content(content: str, **_: Any) -> str:
    """Turns LaTeX into MathML, which browsers typeset with no script and no network."""

    def typeset(match: re.Match[str]) -> str:
        display = "block" if match[1] == "div" else "inline"
        return convert(html.unescape(match[2]).replace("*", r"\ast "), display=display)

    return _EQUATION.sub(typeset, content)


class PublicOnly(griffe.Extension):
    """Leaves out the methods that are marked ``@internal``, and those that override one."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        classes = list(_classes_in(pkg))
        hidden = [(kind, name) for kind in classes for name in _hidden_in(kind)]
        for kind, name in hidden:
            kind.del_member(name)
        for kind in classes:  # a method with no docstring gets that of the one that it overrides
            for name, member in kind.members.items():
                for base in kind.mro():
                    if name in base.members and not name.startswith("_"):
                        member.docstring = member.docstring or base.members[name].docstring


def _classes_in(holder: Any) -> Any:
    for member in holder.members.values():
        if not member.is_alias and member.is_class:
            yield member
        elif not member.is_alias and member.is_module:
            yield from _classes_in(member)


def _hidden_in(kind: griffe.Class) -> list[str]:
    marked = {
        name
        for each in (kind, *kind.mro())
        for name in re.findall(r"@internal\s+(?:@.*\s+)*def (\w+)", each.source)
    }
    # An attribute that is only assigned is described under "Attributes" in the class's docstring.
    is_record = any(str(base) == "NamedTuple" for base in kind.bases)
    return [
        name
        for name, member in kind.members.items()
        if name in marked
        or _CALLED_FOR_YOU.fullmatch(name)
        or (member.is_attribute and "property" not in member.labels and not is_record)
    ]
