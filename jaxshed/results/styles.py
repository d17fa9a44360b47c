"""Colours of the hazard classes, and the styles that QGIS loads with a GeoTIFF of the same name."""

import math
import xml.etree.ElementTree as xml
from collections.abc import Sequence

import matplotlib
import numpy as np

from jaxshed.physics.hazard import SCALES

CLASS_COLOURS = {
    "australian": ("#cfe3f5", "#7fcdbb", "#ffe066", "#fd9a3c", "#e02d26", "#6a0136"),
    "uk": ("#cfe3f5", "#ffe066", "#f4732f", "#8c0028"),
}
_DOCTYPE = "<!DOCTYPE qgis PUBLIC 'http://mrcc.com/qgis.dtd' 'SYSTEM'>\n"
_STEPS = 8
CHANCES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95)


def class_colours(scale: str) -> dict[int, tuple[int, ...]]:
    """As the colour table of a GeoTIFF, in which dry ground is white."""
    colours = enumerate(("#ffffff", *CLASS_COLOURS[scale]))
    return {index: (*bytes.fromhex(colour[1:]), 255) for index, colour in colours}


def round_steps(low: float, high: float) -> list[float]:
    """1, 2, 5, 10 and so on, from about `low` up to `high`."""
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    return [value for power in powers for digit in (1, 2, 5) if (value := float(f"{digit}e{power}")) <= high]


def rising_steps(top: float) -> list[float]:
    """The lower edges of classes for values that span several powers of ten."""
    return round_steps(max(top, 1e-6) / 1e4, max(top, 1e-6))[-_STEPS:]


def even_steps(low: float, high: float) -> list[float]:
    """The lower edges of classes of one round width, which cover `low` to `high`."""
    span = max(high - low, 0.01)
    width = next(step for step in round_steps(span / 100, span) if step * (_STEPS - 1) >= span)
    return [round(width * n, 6) for n in range(math.floor(low / width), math.floor(high / width) + 1)]


def ramp_colours(ramp: str, count: int) -> list[str]:
    return list(map(matplotlib.colors.to_hex, matplotlib.colormaps[ramp](np.linspace(0.15, 0.95, count))))


def class_style(scale: str) -> str:
    """For a map of hazard classes. Dry ground is left clear."""
    root, renderer = _style("paletted")
    palette = xml.SubElement(renderer, "colorPalette")
    for value, (each, colour) in enumerate(zip(SCALES[scale], CLASS_COLOURS[scale], strict=True), 1):
        entry = {
            "value": str(value),
            "color": colour,
            "alpha": "255",
            "label": f"{each.name}: {each.meaning}",
        }
        xml.SubElement(palette, "paletteEntry", entry)
    return _text(root)


def stepped_style(steps: Sequence[float], ramp: str, unit: str) -> str:
    """Each colour starts at one of the `steps`, and smaller values are left clear."""
    root, renderer = _style("singlebandpseudocolor")
    renderer.attrib.update(classificationMin=repr(steps[0]), classificationMax=repr(steps[-1]))
    shader = xml.SubElement(xml.SubElement(renderer, "rastershader"), "colorrampshader")
    shader.attrib.update(colorRampType="DISCRETE", clip="0")
    # QGIS gives each class by its upper edge.
    clear = {"value": repr(steps[0]), "color": "#ffffff", "alpha": "0"}
    xml.SubElement(shader, "item", clear, label=f"up to {steps[0]:g} {unit}".strip())
    for low, high, colour in zip(steps, [*steps[1:], math.inf], ramp_colours(ramp, len(steps)), strict=True):
        label = f"{low:g} to {high:g} {unit}" if high < math.inf else f"over {low:g} {unit}"
        xml.SubElement(shader, "item", value=repr(high), color=colour, alpha="255", label=label.strip())
    return _text(root)


def _style(kind: str) -> tuple[xml.Element, xml.Element]:
    root = xml.Element("qgis", version="3.4", styleCategories="Symbology")
    about = {"type": kind, "band": "1", "opacity": "1", "alphaBand": "-1"}
    return root, xml.SubElement(xml.SubElement(root, "pipe"), "rasterrenderer", about)


def _text(root: xml.Element) -> str:
    xml.indent(root)
    return _DOCTYPE + xml.tostring(root, "unicode") + "\n"
