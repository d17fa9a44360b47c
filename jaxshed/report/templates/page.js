"use strict";

const dataOf = (element) => JSON.parse(element.querySelector("script").textContent);
const show = (value, digits = 3) => value.toLocaleString("en", { maximumSignificantDigits: digits });
const dateOf = (origin, days) => new Date(origin + days * 864e5 + 3e4).toISOString().slice(0, 16).replace("T", " ");
const nearest = (values, x) =>
  values.reduce((best, value, i) => (Math.abs(value - x) < Math.abs(values[best] - x) ? i : best), 0);

for (const chart of document.querySelectorAll(".chart")) {
  const { low, high, unit, origin, names, traces } = dataOf(chart);
  const [plot, cursor, readout] = [".plot", ".cursor", ".readout"].map((name) => chart.querySelector(name));
  const stops = [...new Set(traces.flatMap((trace) => trace.x))].sort((a, b) => a - b);
  let stop = 0;

  const moveTo = (index) => {
    stop = Math.min(Math.max(index, 0), stops.length - 1);
    const x = stops[stop];
    const share = (x - low) / (high - low);
    const lines = [origin === undefined ? `${names ? names[stop] : show(x, 6)} ${unit}` : dateOf(origin, x)];
    for (const trace of traces) {
      // A bar holds until its own x.
      const i = trace.bars ? trace.x.findIndex((end) => end >= x) : nearest(trace.x, x);
      if (trace.bars ? i < 0 : Math.abs(trace.x[i] - x) > 0.01 * (high - low)) continue;
      const band = trace.band ? ` (${show(trace.band[0][i])} to ${show(trace.band[1][i])})` : "";
      lines.push(`${trace.label}: ${show(trace.y[i])} ${trace.unit}${band}`);
    }
    readout.textContent = lines.join("\n");
    readout.style.left = share > 0.5 ? "0" : "auto";
    readout.style.right = share > 0.5 ? "auto" : "0";
    cursor.style.left = `${100 * share}%`;
    cursor.hidden = readout.hidden = false;
  };
  const follow = (event) => {
    const box = plot.getBoundingClientRect();
    moveTo(nearest(stops, low + ((high - low) * (event.clientX - box.left)) / box.width));
  };
  const hide = () => (cursor.hidden = readout.hidden = true);

  plot.addEventListener("pointermove", follow);
  plot.addEventListener("pointerdown", follow);
  plot.addEventListener("mouseleave", hide);
  plot.addEventListener("blur", hide);
  plot.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (step) moveTo(stop + step);
  });
}

for (const slider of document.querySelectorAll(".maps input")) {
  const maps = slider.closest(".maps");
  const { labels, frames } = dataOf(maps);
  slider.addEventListener("input", () => {
    maps.querySelectorAll(".layer").forEach((image, layer) => (image.src = frames[slider.value][layer]));
    maps.querySelector("output").textContent = labels[slider.value];
    slider.setAttribute("aria-valuetext", labels[slider.value]);
  });
}
