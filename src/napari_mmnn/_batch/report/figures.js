// The figures by group, by plate and over time. All their numbers come from figures.py.
// Styles are attributes, and the caption is inside the drawing, so a saved SVG needs nothing else.
(() => {
  const data = JSON.parse(byId("figure-data").textContent);
  const SVG = "http://www.w3.org/2000/svg";
  // The colours of Okabe and Ito, which people with colour blindness can tell apart.
  const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"];
  const DASHES = ["none", "6 3", "2 3"];
  const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
  const LETTER_WIDTH = 6.4, LEFT = 78, TOP = 16, PLOT_HEIGHT = 280, BOTTOM = TOP + PLOT_HEIGHT;
  const KINDS = {image: "Of each image", mean: "Mean of the objects", median: "Median of the objects",
    total: "Total of the objects"};

  const known = value => value !== null;
  const shortNumber = (value, digits = 4) => value.toLocaleString("en", {maximumSignificantDigits: digits});
  const shortened = (text, most) => text.length > most ? text.slice(0, most - 1) + "…" : text;
  const limits = values => values.filter(known).reduce(
    ([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);

  // Time is in the largest unit of which the last time point has at least three.
  const lastTime = data.times.at(-1);
  const [timeUnit, secondsPerUnit] = !data.inSeconds ? ["frame", 1]
    : lastTime >= 3 * 3600 ? ["h", 3600] : lastTime >= 3 * 60 ? ["min", 60] : ["s", 1];
  const times = data.times.map(time => time / secondsPerUnit);
  const timeText = k => data.inSeconds ? `${shortNumber(times[k])} ${timeUnit}` : `frame ${times[k]}`;
  const atTime = () => times.length > 1 ? `, at ${timeText(byId("moment").value)}` : "";

  // Drawing

  function add(parent, tag, attributes, text) {
    const element = document.createElementNS(SVG, tag);
    for (const [name, value] of Object.entries(attributes)) {
      element.setAttribute(name, typeof value === "number" ? +value.toFixed(2) : value);
    }
    // XML cannot hold control characters, which a name may have.
    if (text !== undefined) element.textContent = text.replace(/[\0-\x1f]/g, " ");
    return parent.appendChild(element);
  }

  const line = (svg, x1, y1, x2, y2, more) => add(svg, "line", {x1, y1, x2, y2, stroke: "#000", ...more});
  const label = (svg, x, y, text, more) => add(svg, "text", {x, y, "text-anchor": "middle", ...more}, text);
  const turned = (x, y, angle) => ({transform: `rotate(${angle} ${x.toFixed(2)} ${y.toFixed(2)})`});

  function begin(id) {
    const holder = byId(id).firstChild;
    holder.replaceChildren();
    byId(id).hidden = false;
    const svg = add(holder, "svg", {"font-family": "Arial, Helvetica, sans-serif", "font-size": 12, role: "img"});
    add(svg, "rect", {width: "100%", height: "100%", fill: "#fff"});
    return svg;
  }

  function wrapped(text, letters) {
    const lines = [""];
    for (const word of text.split(" ")) {
      if (lines.at(-1) && lines.at(-1).length + word.length >= letters) lines.push("");
      lines[lines.length - 1] += (lines.at(-1) ? " " : "") + word;
    }
    return lines;
  }

  function finish(svg, width, top, caption) {
    const lines = wrapped(caption, (width - 20) / 5.4);
    const group = add(svg, "g", {class: "caption", "font-size": 11, fill: "#444"});
    lines.forEach((text, k) => add(group, "text", {x: 10, y: top + 14 * k}, text));
    const height = Math.ceil(top + 14 * lines.length);
    const size = {width, height, viewBox: `0 0 ${width} ${height}`, "aria-label": caption};
    for (const [name, value] of Object.entries(size)) svg.setAttribute(name, value);
  }

  // Round values that span a range in about five steps.
  function ticks(low, high) {
    if (!(low <= high)) [low, high] = [0, 1];
    if (low === high) high += Math.abs(high) || 1;
    const rough = (high - low) / 6, power = 10 ** Math.floor(Math.log10(rough));
    const step = [1, 2, 5, 10].map(k => k * power).find(step => step >= rough);
    const first = Math.floor(low / step + 1e-9), last = Math.ceil(high / step - 1e-9);
    return Array.from({length: last - first + 1}, (_, k) => (first + k) * step + 0);
  }

  // Draws the vertical axis, and gives the function from a value to its height.
  function valueAxis(svg, values, title) {
    const marks = ticks(...limits(byId("from-zero").checked ? [...values, 0] : values));
    const y = value => BOTTOM - (value - marks[0]) / (marks.at(-1) - marks[0]) * PLOT_HEIGHT;
    line(svg, LEFT, TOP, LEFT, BOTTOM);
    for (const mark of marks) {
      line(svg, LEFT - 4, y(mark), LEFT, y(mark));
      const text = Math.abs(mark) >= 1e5 ? mark.toExponential(2).replace(/\.?0+e\+/, "e") : shortNumber(mark, 8);
      label(svg, LEFT - 7, y(mark) + 4, text, {"text-anchor": "end"});
    }
    const middle = TOP + PLOT_HEIGHT / 2, lines = wrapped(title, 48);
    lines.forEach((text, k) => {
      const x = (lines.length > 1 ? 12 : 20) + 13 * k;
      label(svg, x, middle, text, turned(x, middle, -90));
    });
    return y;
  }

  function leadsToImages(element, replicate, text) {
    element.dataset.cards = replicate.cards.join(" ");
    add(element, "title", {}, `${replicate.name}: ${text}${replicate.doubtful ? " (doubtful)" : ""}`);
  }

  // The wells or images of one group at one time point that have a value.
  const pointsOf = (series, m) => series.points
    .map(([number, values]) => ({number, replicate: data.replicates[number], value: values[m]}))
    .filter(point => known(point.value));

  function pointMeaning(measurement) {
    if (measurement.spread) return `the ${measurement.statistic} of one ${data.unit}'s objects`;
    return data.unit === "well" ? "one well, averaged over its images" : "one image";
  }

  // A point for each well or image, over a box for the objects.
  function drawGroups(m) {
    const measurement = data.measurements[m];
    const shown = data.series.filter(series => series.moment === +byId("moment").value);
    const boxOf = series => {
      const box = measurement.spread && series.spread[measurement.spread[0]]?.[measurement.spread[1]];
      return box && known(box[0]) ? box : null;
    };
    const step = Math.max(34, Math.min(150, 440 / shown.length));
    const right = LEFT + step * shown.length, svg = begin("groups");
    const values = shown.flatMap(series =>
      [...pointsOf(series, m).map(point => point.value), series.low[m], series.high[m], ...boxOf(series) ?? []]);
    const y = valueAxis(svg, values, measurement.axis ?? measurement.name);
    line(svg, LEFT, BOTTOM, right, BOTTOM);
    const names = shown.map(series => shortened(data.groups[series.group], 30));
    const longest = LETTER_WIDTH * Math.max(...names.map(name => name.length)), upright = longest > step - 4;

    shown.forEach((series, k) => {
      const x = LEFT + (k + 0.5) * step, half = Math.min(30, 0.36 * step);
      const box = boxOf(series), points = pointsOf(series, m), colour = COLOURS[shown.length > 7 ? 0 : k];
      if (box) {
        const grey = {stroke: "#999"};
        line(svg, x, y(box[0]), x, y(box[4]), grey);
        add(svg, "rect", {x: x - half, y: y(box[3]), width: 2 * half, height: y(box[1]) - y(box[3]), fill: "#eee", ...grey});
        line(svg, x - half, y(box[2]), x + half, y(box[2]), grey);
      }
      if (known(series.low[m])) {
        const black = {"stroke-width": 1.3, "pointer-events": "none"};
        line(svg, x - half / 2, y(series.mean[m]), x + half / 2, y(series.mean[m]), {...black, "stroke-width": 2.2, class: "mean"});
        line(svg, x, y(series.low[m]), x, y(series.high[m]), black);
        for (const end of [series.low[m], series.high[m]]) line(svg, x - 4, y(end), x + 4, y(end), black);
      }
      points.forEach(({replicate, value}, p) => {
        // Steps of the golden ratio spread any number of points evenly, and alike each time.
        const offset = ((0.5 + p * 0.618) % 1 - 0.5) * 1.7 * half;
        const point = add(svg, "circle", {cx: x + offset, cy: y(value), r: points.length > 60 ? 2.2 : 4,
          fill: replicate.doubtful ? "#fff" : colour, "fill-opacity": 0.75, stroke: colour});
        leadsToImages(point, replicate, shortNumber(value));
      });
      label(svg, x, BOTTOM + 14, `n = ${points.length}`, {"font-size": step < 45 ? 8 : 10, fill: "#444"});
      if (upright) label(svg, x + 4, BOTTOM + 22, names[k], {"text-anchor": "end", ...turned(x + 4, BOTTOM + 22, -90)});
      else label(svg, x, BOTTOM + 30, names[k]);
    });

    const below = BOTTOM + (upright ? 40 + longest : 50);
    if (data.groupBy && data.groupBy !== "folder") label(svg, (LEFT + right) / 2, below, data.groupBy, {"font-weight": "bold"});
    const caption = [`Each point is ${pointMeaning(measurement)}${atTime()}; n is the number of ${data.unit}s.`];
    if (shown.some(series => known(series.low[m]))) {
      caption.push(`Black: the mean of the ${data.unit}s, with its 95 % confidence interval (Student's t).`);
    }
    if (shown.some(series => !known(series.low[m]))) caption.push(`One ${data.unit} alone gives no interval.`);
    if (shown.some(boxOf)) {
      const objects = shown.some(series => series.sampled) ? "a random sample of the objects" : "all objects";
      caption.push(`Grey: the median, the quartiles, and the 5th and 95th percentiles of ${objects}.`);
    }
    // With several classes, the number of all objects would not be that of the class on show.
    if (measurement.spread && shown.length <= 12 && shown.every(series => Object.keys(series.spread).length === 1)) {
      caption.push(`Objects, from left to right: ${shown.map(series => series.objects).join(", ")}.`);
    }
    if (shown.some(series => pointsOf(series, m).some(point => point.replicate.doubtful))) {
      caption.push("Open points have an image that was flagged as doubtful; they are included.");
    }
    finish(svg, Math.max(420, Math.ceil(right) + 16), below + 24, caption.join(" "));
  }

  // A thin line for each well or image, and each group's mean with its interval.
  function drawCurve(m) {
    const svg = begin("curve"), right = LEFT + 440, measurement = data.measurements[m];
    const values = data.series.flatMap(series =>
      [...pointsOf(series, m).map(point => point.value), series.low[m], series.high[m]]);
    const y = valueAxis(svg, values, measurement.name), marks = ticks(0, times.at(-1));
    const x = time => LEFT + time / marks.at(-1) * (right - LEFT);
    line(svg, LEFT, BOTTOM, right, BOTTOM);
    for (const mark of marks.filter(mark => data.inSeconds || Number.isInteger(mark))) {
      line(svg, x(mark), BOTTOM, x(mark), BOTTOM + 4);
      label(svg, x(mark), BOTTOM + 18, shortNumber(mark));
    }
    label(svg, (LEFT + right) / 2, BOTTOM + 36, data.inSeconds ? `time (${timeUnit})` : "frame");
    const place = (series, value) => `${x(times[series.moment]).toFixed(2)},${y(value).toFixed(2)}`;
    const byGroup = data.groups.map(() => []);
    for (const series of data.series) if (known(series.mean[m])) byGroup[series.group].push(series);

    byGroup.forEach((curve, k) => {
      const colour = COLOURS[k % 7], dashes = {"stroke-dasharray": DASHES[Math.floor(k / 7) % 3]};
      const band = curve.filter(series => known(series.low[m]));
      const outline = [...band.map(series => place(series, series.low[m])),
        ...band.map(series => place(series, series.high[m])).reverse()];
      add(svg, "polygon", {points: outline.join(" "), fill: colour, "fill-opacity": 0.15, "pointer-events": "none"});
      const thin = new Map();
      for (const series of curve) {
        for (const {number, value} of pointsOf(series, m)) {
          if (!thin.has(number)) thin.set(number, []);
          thin.get(number).push(place(series, value));
        }
      }
      for (const [number, places] of thin) {
        const path = add(svg, "polyline", {points: places.join(" "), fill: "none", stroke: colour, "stroke-opacity": 0.4});
        leadsToImages(path, data.replicates[number], data.groups[k]);
      }
      const thick = {stroke: colour, "stroke-width": 2.4, "pointer-events": "none", ...dashes};
      add(svg, "polyline", {points: curve.map(series => place(series, series.mean[m])).join(" "), fill: "none", class: "mean", ...thick});
      if (k < 21) {
        const [fewest, most] = limits(curve.map(series => pointsOf(series, m).length));
        const n = !curve.length ? 0 : fewest === most ? most : `${fewest} to ${most}`;
        line(svg, right + 14, TOP + 6 + 14 * k, right + 36, TOP + 6 + 14 * k, thick);
        add(svg, "text", {x: right + 42, y: TOP + 10 + 14 * k}, `${shortened(data.groups[k], 20)} (n = ${n})`);
      }
    });
    const caption = `Each thin line is ${pointMeaning(measurement)}; n is the number of ${data.unit}s. ` +
      `Thick lines are the means of the ${data.unit}s, and bands their 95 % confidence intervals (Student's t) where n is 2 or more.` +
      (data.inSeconds ? "" : " The files do not give the time between frames.") +
      (byGroup.length > 21 ? " Only 21 groups are named, and the others repeat their colours." : "");
    finish(svg, right + 250, BOTTOM + 60, caption);
  }

  function viridis(share) {
    const at = Math.min(Math.floor(share * 4), 3), rest = share * 4 - at;
    return `rgb(${VIRIDIS[at].map((low, c) => Math.round(low + (VIRIDIS[at + 1][c] - low) * rest))})`;
  }

  function drawHeatMap(m) {
    const svg = begin("heat-map"), {rows, columns} = data.plate, side = Math.min(40, Math.max(14, 480 / columns));
    const plate = plates[byId("plate").value], left = 34, top = 50;
    const all = data.series.filter(series => series.moment === +byId("moment").value).flatMap(series =>
      pointsOf(series, m).map(point => ({...point, group: data.groups[series.group]})));
    // One scale for all plates, so that they can be compared.
    const [low, high] = limits(all.map(point => point.value));
    const byWell = new Map();
    for (const point of all.filter(point => point.replicate.plate === plate)) {
      const key = String(point.replicate.well);
      byWell.set(key, [...byWell.get(key) ?? [], point]);
    }
    const small = {"font-size": side < 18 ? 8 : 11};
    add(svg, "text", {x: 10, y: 20, "font-weight": "bold"}, [plate, data.measurements[m].name].filter(Boolean).join(": "));
    for (let column = 0; column < columns; column++) label(svg, left + (column + 0.5) * side, top - 6, `${column + 1}`, small);
    rows.forEach((name, row) => {
      label(svg, left - 12, top + (row + 0.5) * side + 4, name, small);
      for (let column = 0; column < columns; column++) {
        const cell = {x: left + column * side, y: top + row * side, width: side - 2, height: side - 2};
        const points = byWell.get(`${row},${column}`) ?? [], width = cell.width / points.length;
        if (!points.length) add(svg, "rect", {...cell, fill: "none", stroke: "#ccc"});
        // A well whose images are in several groups has a stripe for each.
        points.forEach(({replicate, value, group}, k) => {
          const fill = viridis(high > low ? (value - low) / (high - low) : 0.5);
          const stripe = add(svg, "rect", {...cell, x: cell.x + k * width, width, fill});
          leadsToImages(stripe, replicate, shortNumber(value) + (data.groupBy ? `, ${group}` : ""));
        });
        if (points.some(point => point.replicate.doubtful)) {
          add(svg, "circle", {cx: cell.x + cell.width / 2, cy: cell.y + cell.height / 2, r: 2.5, fill: "#fff", stroke: "#000", "pointer-events": "none"});
        }
      }
    });
    const barLeft = left + columns * side + 14, barHeight = rows.length * side - 2, STEPS = 40;
    for (let k = 0; k < STEPS && all.length; k++) {
      add(svg, "rect", {x: barLeft, y: top + k * barHeight / STEPS, width: 12, height: barHeight / STEPS + 0.5, fill: viridis(1 - k / (STEPS - 1))});
    }
    for (const share of all.length ? [0, 0.5, 1] : []) {
      add(svg, "text", {x: barLeft + 17, y: top + (1 - share) * barHeight + 4}, shortNumber(low + share * (high - low), 3));
    }
    const caption = `Each square is ${pointMeaning(data.measurements[m])}${atTime()}. Empty squares have no value.` +
      (all.some(point => point.replicate.doubtful) ? " A dot marks a well with an image that was flagged as doubtful." : "");
    finish(svg, Math.max(420, barLeft + 90), top + barHeight + 28, caption);
  }

  // The page

  function draw() {
    const m = +byId("measurement").value;
    if (times.length > 1) drawCurve(m);
    drawGroups(m);
    if (data.plate) drawHeatMap(m);
  }

  function save(figure) {
    const svg = figure.querySelector("svg").cloneNode(true), link = document.createElement("a");
    for (const element of svg.querySelectorAll("[data-cards]")) delete element.dataset.cards;
    const text = '<?xml version="1.0" encoding="UTF-8"?>\n' + new XMLSerializer().serializeToString(svg);
    const name = `${data.measurements[byId("measurement").value].name} ${figure.id}`;
    link.download = name.replace(/[^\p{L}\p{N}]+/gu, "-").slice(-100) + ".svg";
    link.href = URL.createObjectURL(new Blob([text], {type: "image/svg+xml"}));
    link.click();
  }

  for (const [statistic, title] of Object.entries(KINDS)) {
    const options = Object.assign(document.createElement("optgroup"), {label: title});
    data.measurements.forEach((measurement, m) => {
      if (measurement.statistic === statistic) options.append(new Option(measurement.name, m));
    });
    if (options.firstChild) byId("measurement").append(options);
  }
  byId("measurement").value = data.first;
  const plates = [...new Set(data.replicates.map(replicate => replicate.plate))];
  plates.forEach((plate, k) => byId("plate").append(new Option(plate, k)));
  times.forEach((_, k) => byId("moment").append(new Option(timeText(k), k)));
  byId("moment").value = times.length - 1;
  byId("moment-label").hidden = times.length < 2;
  byId("plate-label").hidden = !data.plate || plates.length < 2;
  byId("figures").addEventListener("change", draw);
  byId("figures").addEventListener("click", ({target}) => {
    if (target.matches("button")) save(target.closest("figure"));
  });
  draw();
})();
