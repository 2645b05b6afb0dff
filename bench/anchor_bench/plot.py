"""Draws the throughput as SVG: a panel for each load, and a bar for each pair."""

from collections.abc import Iterator
from statistics import median

from .figures import number
from .pairs import PAIRS, TLS
from .sections.throughput import ByPair, Data, better_tls_rate, rates, title

NAMES_WIDTH, BARS_WIDTH, VALUES_WIDTH = 205, 165, 60
PANEL_WIDTH = NAMES_WIDTH + BARS_WIDTH + VALUES_WIDTH
ROW, MARGIN = 19, 46
CAPTION = "Thousands of replies a second: median and range. The dashed line is the better TLS pair."


def _colour(name: str) -> str:
    if name.startswith("anchor"):
        return "#0b5cad" if name == "anchor" else "#8dbbe6"
    return "#e08a1e" if name in TLS else "#b4b4b4"


def _panel(load: str, by_pair: ByPair) -> Iterator[str]:
    scale = BARS_WIDTH / max(max(rates(samples)) for samples in by_pair.values())
    yield f'<text y="-10" font-weight="bold" font-size="13">{title(load)}</text>'
    if tls_rate := better_tls_rate(by_pair):
        line = f"M{tls_rate * scale:.1f} -3v{ROW * len(by_pair) + 1}"
        yield f'<path d="{line}" stroke="#e08a1e" stroke-dasharray="3 2"/>'
    for row, (name, samples) in enumerate(by_pair.items()):
        y, values = row * ROW, rates(samples)
        low, middle, high = (pick(values) * scale for pick in (min, median, max))
        weight = ' font-weight="bold"' * (name == "anchor")
        yield f'<text x="-8" y="{y + 11}" text-anchor="end"{weight}>{PAIRS[name].title}</text>'
        yield f'<rect y="{y}" width="{middle:.1f}" height="14" fill="{_colour(name)}"/>'
        yield f'<path d="M{low:.1f} {y + 7}H{high:.1f}" stroke="#222"/>'
        value = number(median(values))
        yield f'<text x="{BARS_WIDTH + 42}" y="{y + 11}" text-anchor="end"{weight}>{value}</text>'


def throughput(data: Data) -> str:
    # With no relay the rate is several times higher, and would flatten the rest.
    panels = {
        load: {name: samples for name, samples in by_pair.items() if name != "direct"} or by_pair
        for load, by_pair in data.items()
    }
    panel_height = MARGIN + ROW * max(map(len, panels.values()))
    width, height = 2 * PANEL_WIDTH, (len(panels) + 1) // 2 * panel_height + MARGIN
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="11" fill="#222">',
        '<rect width="100%" height="100%" fill="#fff"/>',
        f'<text x="{width // 2}" y="{height - 16}" text-anchor="middle">{CAPTION}</text>',
    ]
    for index, panel in enumerate(panels.items()):
        x, y = index % 2 * PANEL_WIDTH + NAMES_WIDTH, index // 2 * panel_height + MARGIN
        parts += [f'<g transform="translate({x} {y})">', *_panel(*panel), "</g>"]
    return "\n".join([*parts, "</svg>", ""])
