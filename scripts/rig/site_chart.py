"""The chart of the busy hour: a panel for each figure, and in it a bar for each cache."""

from typing import Any

PANELS = {"stalled": "Time stalled, %", "kbit/s": "Bit rate, kbit/s", "start": "Time to start, s", "offline": "Titles playable offline"}
NAMES = {"nginx": "nginx", "varnish": "Varnish", "traffic-server": "Traffic Server", "vedge": "vedge"}
LEFT, PANEL, LONGEST, BAR, GAP, TOP = 190, 170, 115, 14, 12, 34


def chart(results: list[dict[str, Any]]) -> str:
    parts, y, group = [], TOP - GAP, None
    for column, title in enumerate(PANELS.values()):
        parts.append(f'<text x="{LEFT + column * PANEL}" y="20" font-weight="bold">{title}</text>')
    for row in results:
        if group != (group := f"{row['format'].upper()}, {row['viewers']} viewers"):
            y += GAP
            parts.append(f'<text x="6" y="{y + 11}" font-weight="bold">{group}</text>')
        parts.append(f'<text x="{LEFT - 6}" y="{y + 11}" text-anchor="end">{NAMES[row["cache"]]}</text>')
        for column, name in enumerate(PANELS):
            x, width = LEFT + column * PANEL, LONGEST * row[name] / (max(other[name] for other in results) or 1)
            colour = "#0b6bcb" if row["cache"] == "vedge" else "#a9b1ba"
            parts.append(f'<rect x="{x}" y="{y + 1}" width="{width:.1f}" height="{BAR - 2}" fill="{colour}"/>')
            parts.append(f'<text x="{x + width + 4:.1f}" y="{y + 11}">{row[name]:.{int(name in ("stalled", "start"))}f}</text>')
        y += BAR
    size = f'width="{LEFT + len(PANELS) * PANEL}" height="{y + GAP}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="11"><rect {size} fill="white"/>'
    return "\n".join([head, *parts, "</svg>\n"])
