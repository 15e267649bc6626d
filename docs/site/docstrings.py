"""A Griffe extension that fits jaxuq's docstrings to the reference, and checks them."""

import re
from pathlib import Path
from typing import Any

import griffe

import jaxuq

# Griffe reads what follows a space in an entry's name as its type.
_NO_BREAK_SPACE = "\u00a0"
_SHARED_ENTRY = re.compile(r"^    \w+(, \w+)+:", re.M)
_PAGE = re.compile(r"docs/([\w-]+)\.md")
_NAME = re.compile(r"`((?:designs\.|models\.|plots\.)?\w+)`")
_ROOT = Path(__file__).parents[2]
_LOGGER = griffe.get_logger("jaxuq")


class Docstrings(griffe.Extension):
    """Let one entry describe several names, and link to other names and to pages."""

    def on_class_members(self, *, cls: griffe.Class, **kwargs: Any) -> None:
        # `__init__ = Base.__init__` would hide the signature that it stands for.
        if isinstance(cls.members.get("__init__"), griffe.Attribute):
            del cls.members["__init__"]

    def on_object(self, *, obj: griffe.Object, **kwargs: Any) -> None:
        if obj.docstring is None:
            return
        for page in _PAGE.finditer(obj.docstring.value):
            if not (_ROOT / page[0]).exists():
                _LOGGER.warning(f"{obj.path} names {page[0]}, which does not exist.")
        own = {obj.name, *obj.members, *_arguments(obj)}

        def link(match: re.Match[str]) -> str:
            public = match[1] in jaxuq.__all__ or "." in match[1]
            linked = public and match[1] not in own
            return f"[{match[0]}][jaxuq.{match[1]}]" if linked else match[0]

        text = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
        text = _SHARED_ENTRY.sub(
            lambda match: match[0].replace(", ", f",{_NO_BREAK_SPACE}"), text
        )
        text = _PAGE.sub(r"[the manual](../\1.md)", _NAME.sub(link, text))
        obj.docstring.value = _with_base(obj, text)
        _check_arguments(obj, text)


def _with_base(obj: griffe.Object, text: str) -> str:
    """A class's docstring, with a link to the public class whose members it shares."""
    cls = getattr(jaxuq, obj.name, None) if obj.is_class else None
    for base in getattr(cls, "__mro__", ())[1:]:
        if (name := base.__name__) in jaxuq.__all__:
            return f"A subclass of [`{name}`][jaxuq.{name}].\n\n{text}"
    return text


def _arguments(obj: griffe.Object) -> set[str]:
    return {each.name for each in getattr(obj, "parameters", ())}


def _check_arguments(obj: griffe.Object, text: str) -> None:
    section = re.search(r"^Args:\n((?:    .*\n?)+)", text, re.M)
    entries = re.findall(r"^    (\S[^:]*):", section[1], re.M) if section else []
    described = {name for entry in entries for name in re.findall(r"\w+", entry)}
    for name in sorted(described - _arguments(obj)):
        _LOGGER.warning(f"{obj.path} describes {name}, but has no such argument.")
