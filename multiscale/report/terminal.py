"""A Section for a terminal, where `page.fragment` makes one for a notebook."""

from multiscale.report.page import Section
from multiscale.report.text import columns, wrapped


def as_plain_text(section: Section) -> str:
    """Its title, its table and its paragraphs."""
    paragraphs = map(wrapped, section.text)
    return "\n".join([section.title, columns(section.table), *paragraphs])
