"""The pages of the API reference: one for each topic in the table of docs/api.md."""

import inspect
import operator
import re
from typing import Any, NamedTuple

from interface import INTERNAL, describe_class

import jaxuq

# Members that a release keeps working, but that only jaxuq has a use for.
_WORKINGS = r"""
    Adaptive\.differentiated | ChaosSurface\.fitted | Discrete\.steps | Levels\.of
    | Sampler\.(precision|sizes|scores)
"""


class Topic(NamedTuple):
    title: str
    names: list[str]
    guides: str

    @property
    def page(self) -> str:
        """Its path, from docs/."""
        return f"api/{'-'.join(re.findall('[a-z]+', self.title.lower()))}.md"


def topics(index: str) -> list[Topic]:
    """The rows of the table under "Names by topic"."""
    section = index.partition("## Names by topic")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (.+?) \| (`.+?) \|(.*?)\|$", section, re.M)
    return [
        Topic(title, re.findall(r"`([\w.]+)`", names), guides.strip())
        for title, names, guides in rows
    ]


def with_links(index: str) -> str:
    """docs/api.md, with each topic and each name linked to its place in the reference."""
    for topic in topics(index):
        index = index.replace(
            f"\n| {topic.title} | `", f"\n| [{topic.title}]({topic.page}) | `"
        )
        for name in topic.names:
            index = index.replace(f"`{name}`", f"[`{name}`]({topic.page}#jaxuq.{name})")
    return index


def page(topic: Topic) -> str:
    """The Markdown that has mkdocstrings describe each name of a topic."""
    guides = topic.guides.replace("](", "](../")
    entries = [_entry(name) for name in topic.names]
    return "\n\n".join([f"# {topic.title}", f"In the manual: {guides}.", *entries])


def _entry(name: str) -> str:
    item = operator.attrgetter(name)(jaxuq)
    if not inspect.isclass(item):
        return f"::: jaxuq.{name}"
    # The record of a release says which constructors and members are public.
    record = dict(describe_class(name, item))
    members = [
        member
        for member in (path.rpartition(".")[2] for path in record if path != name)
        if not re.fullmatch(f"{INTERNAL} | {_WORKINGS}", f"{name}.{member}", re.X)
        and _is_described_here(item, member)
    ]
    return (
        f"::: jaxuq.{name}\n    options:\n      members: {members}\n"
        f"      inherited_members: {members}\n"
        f"      merge_init_into_class: {'arguments' in record[name]}"
    )


def _is_exported(cls: type) -> bool:
    return getattr(jaxuq, cls.__name__, None) is cls


def _is_described_here(cls: type, member: str) -> bool:
    """Whether a member has a docstring that no exported base class shows already."""
    owner = next((base for base in cls.__mro__ if member in vars(base)), object)
    if not owner.__module__.startswith("jaxuq") or (
        owner is not cls and _is_exported(owner)
    ):
        return False
    value: Any = getattr(cls, member, None)
    routine = callable(value) or isinstance(value, property)
    return isinstance(value, cls) or bool(routine and value.__doc__)
