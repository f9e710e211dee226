"""Collects one study's tables, figures and targets in a Markdown file."""

from dataclasses import dataclass
from io import BytesIO

from PIL import Image


@dataclass(frozen=True)
class Target:
    claim: str
    measured: str
    met: bool

    def __str__(self):
        return f"{'met' if self.met else 'MISSED'}: {self.claim}: {self.measured}"


class Report:
    """A quick report has too few replications to judge, so it keeps no targets."""

    def __init__(self, folder, name, quick):
        self.folder, self.name, self.quick = folder, name, quick
        self.targets, self._blocks = [], []

    def text(self, text):
        self._blocks.append(text)

    def table(self, title, header, rows):
        lines = [header, ["---"] * len(header), *rows]
        self.text(f"## {title}")
        self.text("\n".join(f"| {' | '.join(map(str, line))} |" for line in lines))

    def figure(self, name, figure):
        """Save with a palette, which makes a map a third of the size."""
        buffer = BytesIO()
        figure.savefig(buffer, format="png", dpi=90)
        image = Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
        image.save(self.folder / f"paper-{name}.png", optimize=True)
        self.text(f"![{name}](paper-{name}.png)")

    def target(self, claim, measured, met):
        if not self.quick:
            self.targets.append(Target(claim, measured, bool(met)))

    def save(self):
        verdicts = "\n".join(f"- {target}" for target in self.targets)
        ending = "This is a quick run: its figures are not results." if self.quick else verdicts
        path = self.folder / f"{self.name}.md"
        path.write_text("\n\n".join([*self._blocks, ending]).strip() + "\n", encoding="utf-8")
        return path
