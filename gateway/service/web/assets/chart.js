// Draws one trend. The columns of a row are described in trends.py.

const TIME = 0, DIVERT = 3;
const LEFT = 58, RIGHT = 4, TOP = 6, BOTTOM = 18;
const TIME_STEPS = [5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 86400, 604800];

export const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString([], { hourCycle: "h23" });

/** With as many decimals as `resolution` warrants. */
export function rounded(value, resolution) {
  if (value === null) return "–";
  const decimals = resolution > 0 ? Math.max(0, -Math.floor(Math.log10(resolution) + 1e-9)) : 4;
  return decimals > 8 || Math.abs(value) >= 1e7 ? value.toPrecision(4) : value.toFixed(decimals);
}

/** Neither a wild reading nor the wide band of a start may flatten the trend. */
function extent(chart, rows) {
  const valued = rows.filter((row) => row[chart.column] !== null);
  const sigmas = valued.map((row) => row[chart.column + 1]).sort((a, b) => a - b);
  const reach = 2 * (sigmas[sigmas.length >> 1] ?? 0);
  const estimates = valued.flatMap((row) => [row[chart.column] - reach, row[chart.column] + reach]);
  const readings = chart.sensors.flatMap((column) => rows.map((row) => row[column])).filter((v) => v !== null);
  const span = (values) => [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
  let [low, high] = span(estimates.length + chart.limits.length ? [...estimates, ...chart.limits] : [0, 1]);
  const room = 4 * (high - low);
  [low, high] = span([low, high, ...readings.filter((v) => v > low - room && v < high + room)]);
  const margin = 0.08 * Math.max(high - low, 1e-6 * Math.abs(high)) || 1;
  return [low - margin, high + margin];
}

function drawAxes(pen, colour, { x, y, low, high, start, end, width, height }) {
  const rough = (high - low) / Math.max(2, height / 45), power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  pen.font = "11px system-ui, sans-serif";
  pen.textAlign = "right";
  for (let n = Math.ceil(low / step); n * step <= high; n++) {
    pen.fillStyle = colour("grid");
    pen.fillRect(LEFT, Math.round(y(n * step)), width - LEFT - RIGHT, 1);
    pen.fillStyle = colour("muted");
    pen.fillText(rounded(n * step, step), LEFT - 6, y(n * step) + 4);
  }
  const every = TIME_STEPS.find((s) => x(start + s) - LEFT > 75) ?? end - start;
  pen.textAlign = "center";
  for (let time = Math.ceil(start / every) * every; x(time) < width - 26; time += every) {
    pen.fillText(every < 60 ? clock(time) : clock(time).slice(0, 5), x(time), height - 4);
  }
}

/** Runs of rows in which `wanted` holds, as [first, past the last]. */
function* runs(rows, wanted) {
  for (let first = 0; first < rows.length; first++) {
    let last = first;
    while (last < rows.length && wanted(rows[last])) last++;
    if (last > first) yield [first, (first = last)];
  }
}

export function draw(canvas, chart, rows, start, end) {
  const { clientWidth: width, clientHeight: height } = canvas, scale = window.devicePixelRatio;
  [canvas.width, canvas.height] = [width * scale, height * scale];
  const pen = canvas.getContext("2d"), style = getComputedStyle(canvas);
  const colour = (name) => style.getPropertyValue(`--${name}`);
  pen.scale(scale, scale);
  const [low, high] = extent(chart, rows), floor = height - BOTTOM;
  const x = (time) => LEFT + ((time - start) / (end - start)) * (width - LEFT - RIGHT);
  const y = (value) => Math.min(Math.max(floor - ((value - low) / (high - low)) * (floor - TOP), TOP), floor);
  drawAxes(pen, colour, { x, y, low, high, start, end, width, height });

  const shade = (name, top, wanted) => {
    pen.fillStyle = colour(name);
    for (const [first, last] of runs(rows, wanted)) {
      const from = x(rows[first][TIME]);
      pen.fillRect(from, top, Math.max(x(rows[last]?.[TIME] ?? end) - from, 1), floor - top);
    }
  };
  const column = chart.column;
  shade("warning-back", TOP, (row) => row[column + 2] === 1);
  shade("alarm-back", TOP, (row) => row[column + 2] === 2);
  if (chart.limits.length) shade("alarm", floor - 4, (row) => row[DIVERT]);

  for (const sensor of chart.sensors) {
    const tones = [colour("dot"), colour("alarm")];
    for (const row of rows.filter((row) => row[sensor] !== null)) {
      const size = row[sensor + 1] ? 3 : 2;
      pen.fillStyle = tones[row[sensor + 1]];
      pen.fillRect(x(row[TIME]) - size / 2, y(row[sensor]) - size / 2, size, size);
    }
  }
  for (const [first, last] of runs(rows, (row) => row[column] !== null)) {
    const run = rows.slice(first, last);
    const trace = (part, sigmas) => {
      for (const row of part) pen.lineTo(x(row[TIME]), y(row[column] + sigmas * row[column + 1]));
    };
    pen.beginPath();
    trace(run, 2);
    trace([...run].reverse(), -2);
    pen.fillStyle = colour("band");
    pen.fill();
    pen.beginPath();
    trace(run, 0);
    [pen.strokeStyle, pen.lineWidth, pen.lineJoin] = [colour("line"), 1.5, "round"];
    pen.stroke();
  }
  pen.setLineDash([6, 4]);
  [pen.strokeStyle, pen.lineWidth] = [colour("alarm"), 1];
  for (const limit of chart.limits) {
    pen.beginPath();
    pen.moveTo(LEFT, y(limit));
    pen.lineTo(width - RIGHT, y(limit));
    pen.stroke();
  }
}
