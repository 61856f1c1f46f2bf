"""Numbers, lists, paragraphs and tables as Markdown."""

import math
import textwrap


def fixed(value, decimals):
    """With a true minus sign, and none before a zero."""
    return f"{value:z.{decimals}f}".replace("-", "−")


def rounded(value, digits=2):
    """To so many significant digits, but with all those before the decimal point."""
    if value == 0:
        return "0"
    magnitude = math.floor(math.log10(abs(float(f"{value:.{digits}g}"))))
    return fixed(value, max(0, digits - 1 - magnitude))


def with_error(value, error):
    """To the first significant digit of the error."""
    decimals = len(rounded(error, 1).partition(".")[2])
    return f"{fixed(value, decimals)} ± {fixed(error, decimals)}"


def span(values, form=rounded):
    """The range of some values, as "1.7 to 45"."""
    values = list(values)
    low, high = form(min(values)), form(max(values))
    return low if low == high else f"{low} to {high}"


def listing(items):
    """Join words as "a, b and c"."""
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def paragraph(*sentences):
    text = " ".join(sentences)
    return textwrap.fill(text, 110, break_long_words=False, break_on_hyphens=False)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def stacked(*blocks):
    return "\n\n".join(blocks)
