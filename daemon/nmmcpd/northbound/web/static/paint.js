// Draws the map. `sx` and `sy` are a node's screen coordinates.

const MAX_LABEL_LENGTH = 24;
const MAX_LABELS = 120;
const MAX_OPAQUE_COVERAGE = 0.1; // The fraction of the map that links may cover before they fade.
const MIN_ARROW_LINK_LENGTH = 28;
const COLOUR_NAMES = ["ink", "soft", "panel", "route", "bad", "drain", "undrain"];

export function paint(context, scene) {
  const { nodes, links, ends, highlighted, dotted, marked, markKind, selected, size, width, height } = scene;
  const style = getComputedStyle(context.canvas);
  const colours = Object.fromEntries(COLOUR_NAMES.map((name) => [name, style.getPropertyValue(`--${name}`)]));
  const pathNodes = new Set([...highlighted, ...dotted].flatMap((link) => [link.src, link.dst]));
  const selectedNodes = selected?.kind === "link" ? [selected.src, selected.dst] : [selected];
  context.clearRect(0, 0, width, height);

  const isOffScreen = ({ src, dst }) =>
    Math.max(src.sx, dst.sx) < 0 || Math.min(src.sx, dst.sx) > width ||
    Math.max(src.sy, dst.sy) < 0 || Math.min(src.sy, dst.sy) > height;
  const visibleLinks = links.filter((link) => !isOffScreen(link));
  // A preview is a solid band and a drain is a hatched one. Both are under the load's colour.
  for (const link of marked) drawLine(context, getCentreLine(link), colours[markKind], 17);
  for (const link of visibleLinks) {
    if (!link.drained) continue;
    // Both directions start at the same end, so that their hatches coincide.
    const ends = link.src.id < link.dst.id ? link : { src: link.dst, dst: link.src };
    drawLine(context, getCentreLine(ends), colours.soft, 4 + 9 * size, [2, 4]);
  }
  drawLinks(context, visibleLinks, colours, scene);
  context.lineCap = "round";
  if (selected?.kind === "link") drawSelectedLink(context, selected, colours, size);
  for (const link of [...dotted, ...highlighted]) drawLine(context, getCentreLine(link), colours.panel, 8);
  for (const link of dotted) drawLine(context, getCentreLine(link), colours.route, 4.5, [2, 9]);
  for (const link of highlighted) drawLine(context, getCentreLine(link), colours.route, 4.5);

  const visibleNodes = nodes.filter(({ sx, sy }) => sx > 0 && sx < width && sy > 0 && sy < height);
  const getPriority = (node) => (ends.includes(node.id) ? 2 : pathNodes.has(node) ? 1 : 0);
  const getLabelPriority = (node) => (selectedNodes.includes(node) ? 3 : getPriority(node));
  visibleNodes.sort((a, b) => getLabelPriority(b) - getLabelPriority(a) || b.degree - a.degree);
  for (const node of visibleNodes.toReversed()) {
    const colour = !node.up ? colours.bad : getPriority(node) ? colours.route : colours.ink;
    const isHollow = node.isGuessed || !node.up;
    context.beginPath();
    context.arc(node.sx, node.sy, [5 * size, 5.5, 8.5][getPriority(node)], 0, 2 * Math.PI);
    context.setLineDash([]);
    context.lineWidth = 1.5 * size;
    context.fillStyle = isHollow ? colours.panel : colour;
    context.strokeStyle = isHollow ? colour : colours.panel;
    context.fill();
    context.stroke();
    if (node.noTransit) {
      context.strokeStyle = colour;
      const halfSide = [5 * size, 5.5, 8.5][getPriority(node)] + 2.5;
      context.strokeRect(node.sx - halfSide, node.sy - halfSide, 2 * halfSide, 2 * halfSide);
    }
  }
  if (selected?.kind === "node") {
    context.beginPath();
    context.arc(selected.sx, selected.sy, 10, 0, 2 * Math.PI);
    Object.assign(context, { strokeStyle: colours.ink, lineWidth: 2 });
    context.stroke();
  }
  drawLabels(context, visibleNodes, getLabelPriority, colours);
}

function drawLinks(context, links, colours, { size, width, height }) {
  // On a dense map, the thinnest links fade so that the loaded ones stand out.
  const coverage = links.reduce((sum, link) => sum + Math.min(getLength(link), width) * size, 0) / (width * height);
  const fadedAlpha = Math.max(0.15, Math.min(1, MAX_OPAQUE_COVERAGE / coverage));
  for (const link of links) {
    const { band } = link;
    const line = getLaneLine(link, size);
    context.globalAlpha = link.up && band.width < 2 ? fadedAlpha : 1;
    if (!link.up) drawLine(context, line, colours.bad, 1.5, [5, 4]);
    // Dashes are slow to draw, and cannot be seen on a faded link.
    else drawLine(context, line, band.colour, band.width * size, context.globalAlpha < 0.5 ? [] : band.dashes);
    if (link.up && band.has_arrow) drawArrow(context, link, band.colour, size);
  }
  context.globalAlpha = 1;
}

function drawSelectedLink(context, link, colours, size) {
  const line = getLaneLine(link, size);
  const width = Math.max(3, link.band.width * size);
  drawLine(context, line, colours.ink, width + 3);
  drawLine(context, line, link.up ? link.band.colour : colours.bad, width);
  drawArrow(context, link, colours.ink, size);
}

/** Draw half an arrowhead on the outer side of a link's lane, to show its direction. */
function drawArrow(context, link, colour, size) {
  const length = getLength(link);
  if (length < MIN_ARROW_LINK_LENGTH) return;
  const [x1, y1, x2, y2] = getLaneLine(link, size);
  const [dx, dy] = [(x2 - x1) / length, (y2 - y1) / length];
  const [x, y] = [(x1 + x2) / 2, (y1 + y2) / 2];
  const side = 4 + 4 * size;
  context.beginPath();
  context.moveTo(x + side * dx, y + side * dy);
  context.lineTo(x - side * (dx / 2 + dy), y - side * (dy / 2 - dx));
  context.lineTo(x - (side * dx) / 2, y - (side * dy) / 2);
  context.fillStyle = colour;
  context.fill();
}

function getLength({ src, dst }) {
  return Math.hypot(dst.sx - src.sx, dst.sy - src.sy);
}

/** Return a link's line on the screen. Each direction is offset to its right. */
export function getLaneLine({ src, dst, band, laneNumber }, size) {
  const [dx, dy] = [dst.sx - src.sx, dst.sy - src.sy];
  const shift = (size * (0.4 + band.width / 2 + 4.5 * laneNumber)) / (Math.hypot(dx, dy) || 1);
  return [src.sx - dy * shift, src.sy + dx * shift, dst.sx - dy * shift, dst.sy + dx * shift];
}

function getCentreLine({ src, dst }) {
  return [src.sx, src.sy, dst.sx, dst.sy];
}

function drawLine(context, [x1, y1, x2, y2], colour, width, dashes = []) {
  context.beginPath();
  context.moveTo(x1, y1);
  context.lineTo(x2, y2);
  context.strokeStyle = colour;
  context.lineWidth = width;
  context.setLineDash(dashes);
  context.stroke();
}

/** A label that would overlap another is skipped, so more appear on zooming in. */
function drawLabels(context, nodes, getPriority, colours) {
  const boxes = [];
  const isDense = nodes.length > MAX_LABELS;
  Object.assign(context, { textAlign: "center", textBaseline: "middle", lineJoin: "round" });
  Object.assign(context, { lineWidth: 4, strokeStyle: colours.panel, fillStyle: colours.ink });
  for (const node of nodes.slice(0, MAX_LABELS)) {
    const text = node.name.length > MAX_LABEL_LENGTH ? `${node.name.slice(0, MAX_LABEL_LENGTH)}…` : node.name;
    context.font = `${getPriority(node) ? "600 13px" : "12px"} system-ui, sans-serif`;
    const textWidth = context.measureText(text).width;
    const gap = isDense && !getPriority(node) ? 70 : 14;
    const x = node.sx;
    const isFree = (y) =>
      boxes.every(
        (box) =>
          Math.abs(box.x - x) > (box.textWidth + textWidth + gap) / 2 || Math.abs(box.y - y) > gap,
      );
    const y = [node.sy - 17, node.sy + 18].find(isFree);
    if (y === undefined) continue;
    boxes.push({ x, y, textWidth });
    context.strokeText(text, x, y);
    context.fillText(text, x, y);
  }
}
