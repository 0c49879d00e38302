"""Filling an HTML template. Text is escaped, so that a user's names stay text."""

from typing import Any

import jinja2

from doa_dl.report import formatting


def render(template: str, **content: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("doa_dl.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {
        "counted": formatting.counted,
        "number": formatting.number,
        "interval": formatting.interval,
        "p_value": formatting.p_value,
        "as_override": formatting.as_override,
    }
    environment.tests["known"] = formatting.is_known
    environment.globals |= {
        name: getattr(formatting, name)
        for name in ("shown", "compared", "ranked_note", "key_scores", "SCORES", "AGREEMENT", "BEFORE", "CONSTANT")
    }
    return environment.get_template(template).render(**content)
