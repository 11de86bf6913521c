// Turns the mouse, touch and keyboard events of an element into pans, zooms, taps and hovers.

const MAX_TAP_DISTANCE = { mouse: 5, pen: 8, touch: 12 };
const PAN_STEP = 60;
export const ZOOM_STEP = 1.6;

/**
 * `target` has the methods panBy(dx, dy), zoomBy(factor, x, y), fit(), tap(point), hover(point) and
 * inspectCentre(). A point has `x` and `y` in the element's pixels, and `isTouch`.
 */
export function bindGestures(element, target) {
  const pointers = new Map();
  let distance = 0; // How far the gesture has moved. A pinch sets it to Infinity, so it is no tap.

  const getPoint = (event) => {
    const { left, top } = element.getBoundingClientRect();
    return { x: event.clientX - left, y: event.clientY - top, isTouch: event.pointerType === "touch" };
  };
  element.onpointerdown = (event) => {
    if (event.button !== 0) return;
    element.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, getPoint(event));
    distance = pointers.size > 1 ? Infinity : 0;
  };
  element.onpointermove = (event) => {
    if (!pointers.has(event.pointerId)) return target.hover(getPoint(event));
    const before = measurePointers(pointers);
    pointers.set(event.pointerId, getPoint(event));
    const after = measurePointers(pointers);
    distance += Math.hypot(after.x - before.x, after.y - before.y);
    target.panBy(after.x - before.x, after.y - before.y);
    if (before.spread && after.spread) target.zoomBy(after.spread / before.spread, after.x, after.y);
  };
  element.onpointerup = (event) => {
    const isTap = distance < (MAX_TAP_DISTANCE[event.pointerType] ?? MAX_TAP_DISTANCE.mouse);
    if (pointers.delete(event.pointerId) && isTap) target.tap(getPoint(event));
  };
  element.onpointercancel = (event) => pointers.delete(event.pointerId);
  // A finger leaves as soon as it lifts, and its tooltip must stay.
  element.onpointerleave = (event) => event.pointerType !== "touch" && target.hover(null);

  const onWheel = (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    target.zoomBy(Math.exp(-pixels / 400), event.offsetX, event.offsetY);
  };
  element.addEventListener("wheel", onWheel, { passive: false });

  const actionsByKey = new Map([
    ["ArrowLeft", () => target.panBy(PAN_STEP, 0)],
    ["ArrowRight", () => target.panBy(-PAN_STEP, 0)],
    ["ArrowUp", () => target.panBy(0, PAN_STEP)],
    ["ArrowDown", () => target.panBy(0, -PAN_STEP)],
    ["+", () => target.zoomBy(ZOOM_STEP)],
    ["=", () => target.zoomBy(ZOOM_STEP)],
    ["-", () => target.zoomBy(1 / ZOOM_STEP)],
    ["0", () => target.fit()],
    ["Enter", () => target.inspectCentre()],
  ]);
  element.onkeydown = (event) => {
    const action = actionsByKey.get(event.key);
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  };
}

/** Return the centroid of `pointers`, and their mean distance from it. */
function measurePointers(pointers) {
  const points = [...pointers.values()];
  const getMean = (getValue) => points.reduce((sum, point) => sum + getValue(point), 0) / points.length;
  const x = getMean((point) => point.x);
  const y = getMean((point) => point.y);
  return { x, y, spread: getMean((point) => Math.hypot(point.x - x, point.y - y)) };
}
