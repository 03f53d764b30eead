"""Filling the templates. Every value is escaped, and every picture is embedded."""

import base64
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from .. import wording
from ..plots.style import Picture
from . import verdicts


def render(template: str, **values: Any) -> str:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.tests["known"] = pd.notna
    formats = (
        wording.score,
        wording.difference,
        wording.capitalised,
        wording.digits,
        wording.scaled,
        wording.seeds,
        wording.epochs,
        wording.interval,
        verdicts.verdict,
        embedded,
    )
    templates.filters |= {function.__name__: function for function in formats}
    templates.globals |= {"KINDS": wording.KINDS, "MEASURES": wording.MEASURES, "between": wording.between}
    return templates.get_template(template).render(values)


def embedded(picture: Picture) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(picture.svg.encode()).decode()}"
