"""The look that every plot shares."""

from typing import Any

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE = "#0072b2"
SKY = "#56b4e9"
VERMILION = "#d55e00"
GREEN = "#009e73"
ORANGE = "#e69f00"
PINK = "#cc79a7"
YELLOW = "#f0e442"
CHARCOAL = "#333333"

STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # names are the user's text
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.grid": True,
    "grid.alpha": 0.3,
}


def plain_number(value: float, _position: object = None) -> str:
    """A tick's label."""
    return f"{value:,.10g}"
