// The map: its nodes and links, the viewport, and hit testing.
// It fires "pick" with a node's id and "picklink" with a link's. It fires "hover" and "inspect"
// with a node or a link, which has a `kind` and an `id`; "hover" may have null.

import { bindGestures } from "./gestures.js";
import { getLaneLine, paint } from "./paint.js";

const MIN_ZOOM = 0.8;
const MAX_ZOOM = 60;
const MOUSE_HIT_RADII = { node: 12, link: 5 };
const TOUCH_HIT_RADII = { node: 16, link: 16 };
const REVEALED_FRACTION = 0.3; // Of the viewport's shorter side, for the links that `zoomTo` shows.
const NO_BAND = { colour: "#a9b2bd", width: 1, dashes: [] };

class NetworkMap extends EventTarget {
  nodes = new Map();
  links = new Map();
  #drawOrder = [];
  #box = { width: 1, height: 1 };
  #zoom = 1;
  #centre = { x: 0.5, y: 0.5 };
  #ends = [];
  #highlighted = [];
  #dotted = [];
  #pastPath = [];
  #marked = [];
  #markKind = "drain";
  #selected = null;
  #frame = 0;
  #canvas;

  constructor(canvas) {
    super();
    this.#canvas = canvas;
    new ResizeObserver(() => this.#redraw()).observe(canvas);
    matchMedia("(prefers-color-scheme: dark)").onchange = () => this.#redraw();
    bindGestures(canvas, this);
  }

  /** Replace the geometry. `colourLinks` must follow. */
  show({ width, height, nodes, links }) {
    const nodeList = nodes.map(([id, x, y, up, isGuessed, name, noTransit, title]) => {
      return { kind: "node", id, x, y, up, isGuessed, name, noTransit, title, degree: 0, sx: 0, sy: 0 };
    });
    const lanes = new Map();
    const linkList = links.map(([id, srcIndex, dstIndex, up, drained]) => {
      const src = nodeList[srcIndex];
      const dst = nodeList[dstIndex];
      const pair = srcIndex * nodeList.length + dstIndex;
      const laneNumber = lanes.get(pair) ?? 0;
      lanes.set(pair, laneNumber + 1);
      src.degree += 1;
      return { kind: "link", id, src, dst, up, drained, laneNumber, band: NO_BAND };
    });
    this.nodes = new Map(nodeList.map((node) => [node.id, node]));
    this.links = new Map(linkList.map((link) => [link.id, link]));
    const isResized = Math.abs(height - this.#box.height) > 1;
    this.#box = { width, height };
    if (isResized) this.fit();
  }

  /** `bandIndexes` has a digit for each link, in the geometry's order: its index in `bands`. */
  colourLinks(bands, bandIndexes) {
    const links = [...this.links.values()];
    links.forEach((link, index) => (link.band = bands[Number(bandIndexes[index])]));
    // Links that are down, and before them the widest, are drawn last.
    this.#drawOrder = links.sort((a, b) => b.up - a.up || a.band.width - b.band.width);
    this.#redraw();
  }

  markEnds(ids) {
    const nodes = [...this.nodes.values()];
    this.#ends = ids.map((id) => (this.nodes.get(id) ?? nodes.find(({ name }) => name === id))?.id);
    this.#redraw();
  }

  highlight(linkIds, dotted = []) {
    this.#highlighted = linkIds;
    this.#dotted = dotted;
    this.#redraw();
  }

  /** Like `highlight`, for the map of the past. */
  highlightPastPath(linkIds) {
    this.#pastPath = linkIds;
    this.#redraw();
  }

  /** Mark the links of a preview. `kind` is "drain" or "undrain". */
  mark(linkIds, kind = "drain") {
    this.#marked = linkIds;
    this.#markKind = kind;
    this.#redraw();
  }

  /** Outline the node or link with the `kind` and `id` of `element`, or none if it is null. */
  select(element) {
    this.#selected = element;
    this.#redraw();
  }

  getElement({ kind, id }) {
    return (kind === "node" ? this.nodes : this.links).get(id);
  }

  fit() {
    this.#zoom = 1;
    this.#centre = { x: this.#box.width / 2, y: this.#box.height / 2 };
    this.#redraw();
  }

  /** Zoom about the screen point (x, y). */
  zoomBy(factor, x = this.#canvas.clientWidth / 2, y = this.#canvas.clientHeight / 2) {
    const previousScale = this.#scale;
    this.#zoom = Math.min(MAX_ZOOM, Math.max(MIN_ZOOM, this.#zoom * factor));
    const change = 1 / previousScale - 1 / this.#scale;
    this.#centre.x += (x - this.#canvas.clientWidth / 2) * change;
    this.#centre.y += (y - this.#canvas.clientHeight / 2) * change;
    this.#redraw();
  }

  /** Centre a node or a link, at a zoom that makes its links long enough to read and to tap. */
  zoomTo(element) {
    const isLink = element.kind === "link";
    const links = isLink ? [element] : this.#drawOrder.filter(({ src, dst }) => src === element || dst === element);
    const lengths = links.map(({ src, dst }) => Math.hypot(dst.x - src.x, dst.y - src.y)).sort((a, b) => a - b);
    const medianLength = lengths[lengths.length >> 1] ?? this.#box.width / 20;
    const shorterSide = Math.min(this.#canvas.clientWidth, this.#canvas.clientHeight);
    const zoom = (this.#zoom * REVEALED_FRACTION * shorterSide) / (medianLength * this.#scale);
    this.#zoom = Math.min(MAX_ZOOM, Math.max(1, zoom));
    const { src, dst } = isLink ? element : { src: element, dst: element };
    this.#centre = { x: (src.x + dst.x) / 2, y: (src.y + dst.y) / 2 };
    this.#redraw();
  }

  /** Zoom to a link, unless it is already on the screen and long enough to see. */
  revealLink(link) {
    const { src, dst } = link;
    const isOnScreen = ({ sx, sy }) => sx > 0 && sy > 0 && sx < this.#canvas.clientWidth && sy < this.#canvas.clientHeight;
    const isLong = Math.hypot(dst.sx - src.sx, dst.sy - src.sy) > 2 * MOUSE_HIT_RADII.node;
    if (!(isLong && isOnScreen(src) && isOnScreen(dst))) this.zoomTo(link);
  }

  panBy(dx, dy) {
    this.#centre.x -= dx / this.#scale;
    this.#centre.y -= dy / this.#scale;
    this.#redraw();
  }

  hover(point) {
    const element = point && this.#findElementAt(point);
    this.#canvas.classList.toggle("on-element", Boolean(element));
    this.#fire("hover", element ?? null);
  }

  tap(point) {
    const element = this.#findElementAt(point);
    this.#fire("hover", element ?? null);
    if (element?.kind === "link") this.#fire("inspect", element);
    // These two fill in forms that change the present network.
    if (element && !document.body.classList.contains("past")) {
      this.#fire(element.kind === "node" ? "pick" : "picklink", element.id);
    } else if (element?.kind === "node") this.#fire("inspect", element);
  }

  inspectCentre() {
    const node = this.#findNodeAt({ x: this.#canvas.clientWidth / 2, y: this.#canvas.clientHeight / 2 }, Infinity);
    if (node) this.#fire("inspect", node);
  }

  #fire(type, detail) {
    this.dispatchEvent(new CustomEvent(type, { detail }));
  }

  get #scale() {
    const { clientWidth, clientHeight } = this.#canvas;
    return this.#zoom * Math.min(clientWidth / this.#box.width, clientHeight / this.#box.height);
  }

  /** The scale factor of lines and dots, which shrinks when nodes are close on the screen. */
  get #size() {
    const nodeSpacing = this.#scale * Math.sqrt((this.#box.width * this.#box.height) / this.nodes.size);
    return Math.min(1.15, Math.max(0.4, nodeSpacing / 90));
  }

  #findElementAt(point) {
    const radii = point.isTouch ? TOUCH_HIT_RADII : MOUSE_HIT_RADII;
    return this.#findNodeAt(point, radii.node) ?? this.#findLinkAt(point, radii.link);
  }

  #findNodeAt({ x, y }, radius) {
    return findNearest(this.nodes.values(), radius, ({ sx, sy }) => Math.hypot(sx - x, sy - y));
  }

  #findLinkAt({ x, y }, radius) {
    const size = this.#size;
    return findNearest(this.links.values(), radius, (link) => {
      const [x1, y1, x2, y2] = getLaneLine(link, size);
      const [dx, dy] = [x2 - x1, y2 - y1];
      const along = Math.max(0, Math.min(1, ((x - x1) * dx + (y - y1) * dy) / (dx * dx + dy * dy)));
      return Math.hypot(x1 + along * dx - x, y1 + along * dy - y);
    });
  }

  #redraw() {
    const { clientWidth: width, clientHeight: height } = this.#canvas;
    const scale = this.#scale;
    for (const node of this.nodes.values()) {
      node.sx = (node.x - this.#centre.x) * scale + width / 2;
      node.sy = (node.y - this.#centre.y) * scale + height / 2;
    }
    cancelAnimationFrame(this.#frame);
    this.#frame = requestAnimationFrame(() => {
      this.#canvas.width = width * devicePixelRatio;
      this.#canvas.height = height * devicePixelRatio;
      const context = this.#canvas.getContext("2d");
      context.scale(devicePixelRatio, devicePixelRatio);
      // Paths and previews are about the present network.
      const isPast = document.body.classList.contains("past");
      const getLinks = (ids) => ids.flatMap((id) => this.links.get(id) ?? []);
      paint(context, {
        nodes: [...this.nodes.values()],
        links: this.#drawOrder,
        ends: isPast ? [] : this.#ends,
        highlighted: getLinks(isPast ? this.#pastPath : this.#highlighted),
        dotted: getLinks(isPast ? [] : this.#dotted),
        marked: getLinks(isPast ? [] : this.#marked),
        markKind: this.#markKind,
        selected: this.#selected && this.getElement(this.#selected),
        size: this.#size,
        width,
        height,
      });
    });
  }
}

function findNearest(elements, maxDistance, getDistance) {
  let best;
  for (const element of elements) {
    const distance = getDistance(element);
    if (distance < maxDistance) [best, maxDistance] = [element, distance];
  }
  return best;
}

export const map = new NetworkMap(document.getElementById("map"));
