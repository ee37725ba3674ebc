// Draws scene.json once a second. Everything from the cluster goes in as text, never as markup.

const [WIDTH, HEIGHT, MARGIN] = [640, 480, 48];
const MAX_ROWS = 24;
// Costs are drawn for five minutes, as rates over ten seconds.
const [HISTORY, SMOOTHING] = [300, 10];
const COLOURS = ["#2b6cb0", "#dd6b20", "#2f855a", "#b83280", "#6b46c1", "#0987a0", "#b7791f", "#c53030"];

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const row = (...cells) => html("tr", {}, ...cells.map((cell) => html("td", {}, cell)));
const faint = (text) => html("span", { class: "faint" }, text);
const figure = (value) => value.toLocaleString("en", { maximumFractionDigits: 2 });

// The edges of each pool's map. They only grow, so the picture holds still while sessions roam.
const extents = new Map();

function projection(pool) {
  const edges = extents.get(pool.name) ?? { low: [Infinity, Infinity], high: [-Infinity, -Infinity] };
  for (const { at } of [...pool.servers, ...pool.dots].filter((mark) => mark.at)) {
    edges.low = edges.low.map((edge, axis) => Math.min(edge, at[axis]));
    edges.high = edges.high.map((edge, axis) => Math.max(edge, at[axis]));
  }
  extents.set(pool.name, edges);
  const [x, y] = edges.low.map((low, axis) => (low + edges.high[axis]) / 2);
  const [across, down] = edges.low.map((low, axis) => edges.high[axis] - low || 1e-9);
  const squeeze = pool.onGlobe ? Math.cos((y * Math.PI) / 180) : 1;
  const scale = Math.min((WIDTH - 2 * MARGIN) / (across * squeeze), (HEIGHT - 2 * MARGIN) / down);
  return ([east, north]) => [WIDTH / 2 + (east - x) * squeeze * scale, HEIGHT / 2 - (north - y) * scale];
}

function drawMap(pool, colourOf) {
  const project = projection(pool);
  const map = svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": "Servers and sessions" });
  for (let at = 40; at < WIDTH; at += 80) {
    map.append(svg("path", { class: "grid", d: `M${at} 0V${HEIGHT}M0 ${at}H${WIDTH}` }));
  }

  // Servers in one place stand side by side, under one label.
  const located = pool.servers.filter((server) => server.at);
  const [positions, marks] = [new Map(), []];
  for (const neighbours of Map.groupBy(located, (server) => String(server.at)).values()) {
    const [x, y] = project(neighbours[0].at);
    const step = Math.min(18, 90 / neighbours.length);
    neighbours.forEach((server, index) => {
      const own = x + (index - (neighbours.length - 1) / 2) * step;
      positions.set(server.name, [own, y]);
      const shape = { class: "server", x: own - 9, y: y - 9, width: 18, height: 18, rx: 3 };
      marks.push(svg("rect", { ...shape, fill: colourOf(server.name) }, svg("title", {}, server.name)));
    });
    if (located.length <= 60) marks.push(svg("text", { x, y: y - 16 }, neighbours[0].site ?? neighbours[0].name));
  }

  const isCrowded = pool.dots.length > 300;
  for (const dot of pool.dots) {
    const [[x, y], home, colour] = [project(dot.at), positions.get(dot.server), colourOf(dot.server)];
    if (home && !isCrowded) map.append(svg("line", { class: "tether", x1: x, y1: y, x2: home[0], y2: home[1], stroke: colour }));
    const shape = { class: dot.migrating ? "session migrating" : "session", cx: x, cy: y, r: isCrowded ? 2 : 4.5, fill: colour };
    map.append(svg("circle", shape, svg("title", {}, `${dot.name} on ${dot.server ?? "no server"}`)));
  }
  map.append(...marks);
  return map;
}

function drawLoads(pool, colourOf) {
  const fullest = Math.max(1, ...pool.servers.map((server) => server.load));
  const busiest = pool.servers.length > MAX_ROWS ? pool.servers.toSorted((a, b) => b.load - a.load).slice(0, MAX_ROWS) : pool.servers;
  const more = pool.servers.length - busiest.length;
  const rows = busiest.map(({ name, site, phase, load, capacity }) => {
    const bar = html("div", { class: "bar" });
    bar.style.width = `${Math.min(100, (100 * load) / (capacity || fullest))}%`;
    bar.style.background = colourOf(name);
    const note = [site, phase === "Ready" ? null : phase].filter(Boolean).join(", ");
    const amount = capacity === null ? figure(load) : `${figure(load)} / ${figure(capacity)}`;
    return row(name, faint(note), html("div", { class: "track" }, bar), amount);
  });
  return [html("h3", {}, "Load"), html("table", { class: "loads" }, ...rows), ...(more ? [faint(`and ${figure(more)} with less`)] : [])];
}

function drawMoves(pool) {
  const rows = pool.moves.map(({ session, to, time, reason }) =>
    row(session, `→ ${to}`, faint(reason), faint(new Date(time).toLocaleTimeString())),
  );
  return [html("h3", {}, "Latest moves"), rows.length ? html("table", { class: "moves" }, ...rows) : faint("None yet")];
}

// Each pool's totals, second by second.
const histories = new Map();

function remember({ name, costs }) {
  const known = histories.get(name) ?? [];
  // A new leader counts from nothing.
  const history = costs && known.at(-1)?.move > costs.move ? [] : known;
  histories.set(name, costs ? [...history, { ...costs, time: performance.now() / 1000 }].slice(-HISTORY) : history);
}

function drawCosts(pool) {
  const history = histories.get(pool.name) ?? [];
  if (history.length < 2) return [html("h3", {}, "Costs"), faint(pool.costs ? "Measuring" : "The operator cannot be reached from here.")];
  const rates = (kind) =>
    history.slice(1).map((now, index) => {
      const then = history[Math.max(0, index + 1 - SMOOTHING)];
      return (now[kind] - then[kind]) / (now.time - then.time);
    });
  const [hold, move] = [rates("hold"), rates("move")];
  const top = Math.max(1e-9, ...hold, ...move);
  const line = (values, stroke) =>
    svg("polyline", { stroke, points: values.map((value, at) => `${(at * WIDTH) / Math.max(values.length - 1, 30)},${76 - (72 * value) / top}`).join(" ") });
  const legend = (what, values, colour) => {
    const label = html("span", {}, `${what} ${figure(values.at(-1))} a second · `);
    label.style.color = colour;
    return label;
  };
  const { sampled, optimal } = history.at(-1);
  return [
    html("h3", {}, "Costs"),
    html("p", {}, legend("Hold", hold, COLOURS[0]), legend("Move", move, COLOURS[1]), optimal > 0 ? `${(sampled / optimal).toFixed(2)} times the optimum` : "no optimum yet"),
    svg("svg", { class: "costs", viewBox: `0 0 ${WIDTH} 80`, role: "img", "aria-label": "Hold and move cost over time" }, line(hold, COLOURS[0]), line(move, COLOURS[1])),
  ];
}

function drawPool(pool) {
  const colours = new Map(pool.servers.map((server, index) => [server.name, COLOURS[index % COLOURS.length]]));
  const colourOf = (name) => colours.get(name) ?? "#8a94a0";
  const [loads, moves] = [drawLoads(pool, colourOf), drawMoves(pool)];
  const columns = pool.servers.some((server) => server.at)
    ? [drawMap(pool, colourOf), html("div", {}, ...loads, ...moves)]
    : [html("div", {}, ...loads), html("div", {}, ...moves)];
  const sessions = pool.sessions === 1 ? "1 session" : `${figure(pool.sessions)} sessions`;
  const summary = [pool.algorithm, sessions, `${figure(pool.pending)} pending`].filter(Boolean);
  return html(
    "section",
    {},
    html("h2", {}, pool.name),
    html("p", { class: "faint" }, summary.join(" · ")),
    ...pool.problems.map((problem) => html("p", { class: "problem" }, problem)),
    html("div", { class: "columns" }, ...columns),
    ...drawCosts(pool),
  );
}

let shown;

async function refresh() {
  const trouble = document.getElementById("trouble");
  try {
    const text = await (await fetch("scene.json")).text();
    const scene = JSON.parse(text);
    trouble.textContent = scene.trouble ? `Out of date: ${scene.trouble}` : "";
    scene.pools.forEach(remember);
    if (text !== shown || scene.pools.some((pool) => pool.costs)) {
      const empty = html("p", { class: "faint" }, "No ServerPools here. Apply one, or choose a namespace with -n or -A.");
      const busiestFirst = scene.pools.sort((a, b) => b.sessions - a.sessions);
      document.getElementById("pools").replaceChildren(...(busiestFirst.length ? busiestFirst.map(drawPool) : [empty]));
      shown = text;
    }
  } catch {
    trouble.textContent = "Out of date: sojourn ui is no longer running.";
  }
  setTimeout(refresh, 1000);
}

refresh();
