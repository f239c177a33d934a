"""Fill in a page's template. Every text that it is given is escaped."""

from typing import Any

import jinja2

from sharpel_gpu import __version__
from sharpel_gpu._support.messages import printable
from sharpel_gpu.cli import wording


def render(template: str, **content: Any) -> str:
    """Return the page."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sharpel_gpu.cli.report", "."),
        autoescape=True,
        optimized=False,  # Folding constants costs more than it saves a page that is filled once.
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(counted=wording.counted, printable=printable, number=wording.rounded)
    return environment.get_template(template).render(version=__version__, **content)
