"""Bar charts as SVG. A bar is the median of the rounds, and the line on it is their range."""

from statistics import median

Panel = tuple[str, dict[str, list[float]]]

WIDTH, LEFT, LONGEST, LINE = 640, 100, 480, 24
OURS, OTHERS = "#d9480f", "#adb5bd"


def draw(panels: list[Panel]) -> str:
    shapes, y = [], 0
    for title, bars in panels:
        y += LINE + 8
        shapes.append(f'<text x="12" y="{y}" font-weight="bold">{title}</text>')
        scale = LONGEST / max(max(values) for values in bars.values())
        for name, values in bars.items():
            y += LINE
            low, middle, high = (round(scale * pick, 1) for pick in (min(values), median(values), max(values)))
            colour = OURS if name == "Talkburst" else OTHERS
            shapes += [
                f'<text x="12" y="{y}">{name}</text>',
                f'<rect x="{LEFT}" y="{y - 14}" width="{middle}" height="18" fill="{colour}"/>',
                f'<path d="M{LEFT + low:.1f} {y - 5}H{LEFT + high:.1f}" stroke="black"/>',
                f'<text x="{LEFT + high + 6:.1f}" y="{y}">{median(values):.3g}</text>',
            ]
    size = f'width="{WIDTH}" height="{y + LINE}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="14">'
    return "\n".join([opening, f'<rect {size} fill="white"/>', *shapes, "</svg>\n"])
