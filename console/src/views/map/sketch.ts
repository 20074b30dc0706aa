// The shape that the user is drawing.

import "./policy";

import { computed, signal } from "@preact/signals";
import * as L from "leaflet";

export type Tool = "circle" | "polygon";
type Sketch = { tool: Tool; points: L.LatLng[]; isDone: boolean };

export const sketch = signal<Sketch | null>(null);

/** As an order takes it: a circle, or GeoJSON. */
export const drawn = computed(() => {
  if (!sketch.value?.isDone) return null;
  const { tool, points } = sketch.value;
  const corners = (tool === "circle" ? points : inShortEdges(points))
    .map((point) => point.wrap())
    .map(({ lat, lng }) => [+lng.toFixed(6), +lat.toFixed(6)]);
  if (tool === "circle") return `${corners[0]?.toReversed().join(",")},${radius(points)}m`;
  return JSON.stringify({ type: "Polygon", coordinates: [[...corners, corners[0]]] });
});

/** The server takes each edge the short way round the earth. */
function inShortEdges(points: L.LatLng[]): L.LatLng[] {
  return points.flatMap((from, place) => {
    const to = points[(place + 1) % points.length] ?? from;
    const parts = Math.max(1, Math.ceil(Math.abs(to.lng - from.lng) / 90));
    const at = (share: number) =>
      L.latLng(from.lat + (to.lat - from.lat) * share, from.lng + (to.lng - from.lng) * share);
    return Array.from({ length: parts }, (_, part) => at(part / parts));
  });
}

export function radius([center, edge]: L.LatLng[]): number {
  return Math.max(1, Math.round(center && edge ? center.distanceTo(edge) : 0));
}

export function begin(tool: Tool): void {
  sketch.value = { tool, points: [], isDone: false };
}

/** A double click gives its point twice. */
export function addPoint(point: L.LatLng): void {
  const before = sketch.value;
  if (!before || before.isDone || before.points.at(-1)?.equals(point)) return;
  const points = [...before.points, point];
  sketch.value = { ...before, points, isDone: before.tool === "circle" && points.length === 2 };
}

export function finish(): void {
  if (sketch.value && sketch.value.points.length >= 3) sketch.value = { ...sketch.value, isDone: true };
}

/** `pointer` is where the next point would go. */
export function drawSketch(layer: L.LayerGroup, pointer: L.LatLng | null): void {
  layer.clearLayers();
  if (!sketch.value) return;
  const { tool, points, isDone } = sketch.value;
  const all = isDone || !pointer ? points : [...points, pointer];
  const options = { className: "zone is-sketch", interactive: false };
  if (tool === "polygon") L.polygon(all, options).addTo(layer);
  else if (all[0]) L.circle(all[0], { ...options, radius: radius(all) }).addTo(layer);
  for (const point of points) L.circleMarker(point, { ...options, radius: 3 }).addTo(layer);
}
